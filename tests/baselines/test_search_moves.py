"""The objectives of a local search: the exact against brute force, and the sampled against the exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.one_step.xor.exact import ExactObjective
from baselines.one_step.xor.sampled import SampledObjective
from relay_gym import Scenario
from relay_gym.expectation import next_costs
from relay_gym.model.network import network
from relay_gym.state import unpack
from tests.cases import random_covariance, random_scenario, random_states


@pytest.mark.parametrize("certain", [True, False])
def test_values_and_weights_with_sensors_of_several_rows(certain):
    rng = np.random.default_rng(0)
    sensors = [
        {"C": rng.normal(size=(2, 3)), "R": random_covariance(rng, 2)},
        {"C": rng.normal(size=3), "R": 0.5},
        {"C": [[1, 0, 0], [1, 0.1, 0], [0, 0, 1]], "R": np.diag([0.1, 0.1, 2])},
    ]
    process = {"A": 0.5 * rng.normal(size=(3, 3)), "Q": random_covariance(rng, 3)}
    scenario = Scenario.load(
        {"power_budget": 5, "process": process, "sensors": sensors, "relays": [{"listens": [0, 1, 2]}] * 2}
    )
    net, states = network(scenario), unpack(scenario, random_states(rng, scenario, 12))
    ranks, masks = np.tile(np.arange(5), (12, 1)), rng.integers(1, 8, (12, 2))
    loss = rng.uniform(0, 0.7, (12, 11))
    loss = loss.round() if certain else loss  # with every fate certain, one sample is the whole truth

    exact = ExactObjective(net, next_costs(net, states.covariance), ranks)
    sampled = SampledObjective(net, states.covariance, np.tile(np.eye(3), (12, 1, 1)), ranks, seed=0)
    assert_allclose(sampled.value(masks, loss), exact.value(masks, loss), rtol=1e-9 if certain else 0.1)
    if certain:
        masks = 1 << masks % 3  # a packet that frees several measurements is valued by their sum
    found, truth = (
        np.mean([sampled.weights(masks, loss) for _ in range(30)], axis=0),
        exact.weights(masks, loss),
    )
    assert np.abs(found - truth).sum() < (1e-9 if certain else 0.15) * truth.sum()


def test_each_relay_in_turn_takes_its_best_operation():
    rng = np.random.default_rng(1)
    scenario = random_scenario(rng, states=3, sensors=4, relays=4, hears=3)
    net, states = network(scenario), unpack(scenario, random_states(rng, scenario, 50))
    objective = ExactObjective(net, next_costs(net, states.covariance), np.tile(np.arange(8), (50, 1)))
    loss = rng.uniform(0, 0.6, states.gain.shape)
    found = np.column_stack([rng.choice(net.links.operations(relay), 50) for relay in range(4)])
    expected = found.copy()
    for relay in range(4):
        tried = [np.where(np.arange(4) == relay, mask, expected) for mask in net.links.operations(relay)]
        expected[:, relay] = net.links.operations(relay)[
            np.argmin([objective.value(each, loss) for each in tried], axis=0)
        ]
    objective.choose_operations(found, loss)
    assert (found == expected).all()
