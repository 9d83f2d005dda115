"""The schedulers on channels, against trying every assignment."""

import itertools

import numpy as np
import pytest

import baselines
from relay_gym import Decision, Scenario, State, UnsupportedError, expected_covariance
from relay_gym.model.network import network

LEVELS = [0.2, 0.6, 0.9]
CHAIN = {"fading": "markov", "success": LEVELS, "transition": (0.7 * np.eye(3) + 0.1).tolist()}
STATES = 12


def network_of(sensors, channels, sends="estimate", **keys):
    plants = [{"A": 0.9 + 0.1 * i, "Q": 1, "C": 1, "R": 1, "weight": 3 / (1 + i)} for i in range(sensors)]
    return Scenario.load({"plants": plants, "channels": channels, "link": {"sends": sends}} | keys)


def some_states(scenario):
    rng, sensors = np.random.default_rng(0), scenario.num_sensors
    shape = STATES, sensors, scenario.channels
    gain = rng.exponential(size=shape) if scenario.has_power else rng.choice(LEVELS, shape)
    covariance = (
        None if scenario.sends_estimates else rng.uniform(1, 9, (STATES, sensors, 1)) * np.eye(sensors)
    )
    age = rng.permuted(np.tile(np.arange(sensors), (STATES, 1)), axis=1)
    return State(covariance, gain, age=age, step=np.arange(STATES))


def assignments(scenario):
    every = itertools.product(range(-1, scenario.channels), repeat=scenario.num_sensors)
    return np.array([each for each in every if all(each.count(c) <= 1 for c in range(scenario.channels))])


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("joint", network_of(4, 2, channel=CHAIN)),
        ("joint", network_of(2, 3, channel=CHAIN | {"knowledge": "delayed", "delay": 2})),
        ("joint", network_of(3, 2, "measurement", channel=CHAIN)),
        ("exhaustive", network_of(3, 3, power_budget=3)),
    ],
)
def test_no_assignment_has_a_lower_expected_cost(name, scenario):
    state = some_states(scenario)

    def cost(decision):
        return network(scenario).cost.of(expected_covariance(scenario, state, decision))

    def at_equal_power(channel):
        power = (channel >= 0) * scenario.power_budget / max((channel >= 0).sum(), 1)
        return Decision(power=power if scenario.has_power else None, channel=channel)

    least = np.min([cost(at_equal_power(channel)) for channel in assignments(scenario)], axis=0)
    assert cost(baselines.make(name, scenario).decide(state)) == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize("name", ["random", "round-robin", "max-age", "max-error"])
def test_a_simple_rule_gives_its_sensors_their_best_channels(name):
    scenario = network_of(4, 2, channel=CHAIN)
    state, every = some_states(scenario), assignments(scenario)
    channel = baselines.make(name, scenario).decide(state).channel
    priority = {
        "round-robin": np.arange(4) // 2 == state.step[:, None] % 2,
        "max-age": state.age,
        "max-error": network(scenario).estimator.cost_at(state.age),
        "random": channel >= 0,
    }[name]
    for gain, own, first in zip(state.sensor_gain, channel, priority, strict=True):
        assert set(np.flatnonzero(own >= 0)) == set(np.argsort(first)[2:])
        rivals = every[((every >= 0) == (own >= 0)).all(axis=1)]
        arrive = (gain[np.arange(4), np.vstack([own, rivals])] * (own >= 0)).sum(axis=1)
        assert arrive[0] == pytest.approx(arrive.max())


def test_max_error_weighs_the_plants_that_send_measurements():
    scenario = network_of(3, None, "measurement", slots=1, power_budget=1)
    decision = baselines.make("max-error", scenario).decide(State(np.diag([1, 2.5, 3.5]), np.ones(3)))
    assert decision.power.tolist() == [0, 1, 0]
    assert "max-error" not in baselines.names("paper-one-relay")


def test_the_queue_reaches_sensors_behind_several_relays():
    scenario = Scenario.load("chain")
    state = State(np.eye(4), np.ones(4), np.ones(3), np.ones((3, 7)), age=[0, 5, 1, 1])
    assert baselines.make("max-age", scenario).decide(state).configuration.tolist() == [2, 16, 32]


def test_what_is_no_assignment_is_refused():
    with pytest.raises(UnsupportedError, match="use exhaustive"):
        baselines.make("joint", network_of(3, 2, power_budget=3))
    with pytest.raises(UnsupportedError, match="a plant of its own"):
        baselines.make("exhaustive", Scenario.load("paper-one-relay", relays=[], channels=2))
    scenario = network_of(2, 2, "measurement", channel=CHAIN)
    with pytest.raises(UnsupportedError, match="couples the plants"):
        baselines.make("joint", scenario).decide(State([[2, 1], [1, 2]], np.full((2, 2), 0.9)))
    served = {"index", "joint", "exhaustive", "round-robin", "max-age", "max-error", "random"}
    assert set(baselines.names("bursty")) == served


def test_the_exact_schedulers_refuse_losses_that_an_unseen_shared_chain_makes_dependent():
    sensors = [{"C": 1, "R": 1, "success": levels} for levels in ([0, 1], [0, 1], [0.95, 0])]
    channel = {"fading": "markov", "probabilities": [0.5, 0.5], "shared": True, "knowledge": "statistics"}
    names = baselines.names(
        {"process": {"A": 0.95, "Q": 1}, "slots": 2, "sensors": sensors, "channel": channel}
    )
    assert "local-search" in names and not {"joint", "exhaustive", "optimal"} & set(names)
