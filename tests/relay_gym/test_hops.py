"""Relays of relays, against the reference values and an enumeration of every link's fate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from relay_gym import (
    Decision,
    Scenario,
    State,
    UnsupportedError,
    expected_covariance,
    recovery_probabilities,
)
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.model.relaying.events import fewest_events
from relay_gym.model.relaying.patterns import all_pattern_probabilities
from tests import reference
from tests.cases import masks_of, random_scenario, started


def random_hops(rng, **keys):
    """Three sensors and three relays, with constant gains. Each later relay hears the one before it."""
    relays = []
    for r in range(3):
        names = [0, 1, 2, *(f"r{earlier}" for earlier in range(r - 1))]
        listens = [names[k] for k in rng.permutation(len(names))[: 1 + (r != 1)]] + [f"r{r - 1}"] * (r > 0)
        gains = {"gain": rng.choice([0, 2, 4]) + (r == 2), "listen_gain": rng.uniform(2, 8, len(listens))}
        relays.append(gains | {"listens": listens, "failure_probability": rng.choice([0, 0.3])})
    base = random_scenario(rng, sensors=3, relays=0, power_budget=6, channel={"fading": "constant"})
    return Scenario.load(base, relays=relays, **keys)


def enumerated(scenario, state, decision):
    masks, result = decision.configuration.tolist(), np.zeros(2**scenario.num_sensors)
    for chance, delivered in reference.link_fates(scenario, state, masks, decision.power):
        result[reference.received(scenario.num_sensors, masks, ["xor"] * len(masks), delivered)[0]] += chance
    return result


@pytest.mark.parametrize(
    ("masks", "chances", "expected"),
    [
        ([1, 4], [0.14662244, 0.35751988, 0.14421297, 0.35164470], 1.69806742),
        ([3, 6], [0.27921792, 0.20684121, 0.26794550, 0.24599537], 1.88242283),
    ],
)
def test_reference_values(masks, chances, expected):
    scenario = Scenario.load("paper-one-relay", relays=[{"listens": [0, 1]}, {"listens": [1, "r0"]}])
    state = State([[2.0]], [0.3, 1.5], [0.2, 3], [[4, 2, 0, 0], [0, 5, 6, 0]])
    decision = Decision(masks, [1] * 4)
    assert_allclose(recovery_probabilities(scenario, state, decision), chances, rtol=0, atol=1e-7)
    assert expected_covariance(scenario, state, decision).item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_expectation_the_events_and_the_simulation_follow_every_link(seed):
    rng, count = np.random.default_rng(seed), 30_000
    scenario = random_hops(rng, **({"slots": 5} if seed % 2 else {}))
    net, envs = network(scenario), started(scenario, count)
    masks = [rng.choice(net.links.operations(relay)[-2:]) for relay in range(3)]
    masks[0] *= seed != 4  # a silent relay silences those that use it
    power = rng.permutation([0, *(6 * rng.dirichlet(np.full(5, 5)))])
    state, decision = envs.state[0], Decision(masks, power)
    truth = enumerated(scenario, state, decision)
    mean = truth @ reference.traces(scenario, state.covariance)

    assert_allclose(recovery_probabilities(scenario, state, decision), truth, atol=1e-9)
    sampled = expected_covariance(scenario, state, decision, samples=count)
    assert np.trace(sampled) == pytest.approx(mean, rel=0.01)

    events = fewest_events(net, relaying_of(net), decision.configuration, net.fading.mean > 0)
    sent = power[net.links.sender]
    success = reference.success(net.fading.mean, sent) * ((sent > 0) | (not scenario.slots))
    loss = 1 - events.up * np.where(events.needs, success, 1).prod(axis=1)
    assert_allclose(
        np.bincount(events.outcomes, all_pattern_probabilities(loss[None])[0], 8), truth, atol=1e-9
    )

    assert_allclose(-started(scenario, 2, reward="expected").step(decision)[1], mean, rtol=1e-8)
    info = envs.step(decision)[4]
    assert_allclose(np.bincount(masks_of(info["recovered"]), minlength=8) / count, truth, atol=0.01)


def test_a_relay_that_is_down_is_down_for_the_gateway_and_the_next_relay_alike():
    perfect = {"gain": "perfect", "listen_gain": "perfect"}
    relays = [perfect | {"listens": [0], "failure_probability": 0.4}, perfect | {"listens": ["r0"]}]
    scenario = Scenario.load("paper-one-relay", sensors=[{"C": 1, "R": 1, "gain": 0}], relays=relays)
    recovered = started(scenario, 20_000).step(Decision([1, 2], [1, 1, 1]))[4]["recovered"]
    assert recovered.mean() == pytest.approx(0.6, abs=0.012)


def test_a_measurement_crosses_a_line_of_64_relays():
    names = [0, *(f"r{r}" for r in range(63))]
    relays = [{"listens": [name], "gain": 0, "listen_gain": "perfect"} for name in names]
    relays[-1] |= {"gain": "perfect"}
    relays[30] |= {"failure_probability": 0.25}
    scenario = Scenario.load("paper-one-relay", sensors=[{"C": 1, "R": 1, "gain": 0}], relays=relays)
    envs, decision = (
        started(scenario, 1000, reward="expected"),
        Decision([1 << t for t in range(64)], [0] * 65),
    )
    state = envs.state[0]
    mean = reference.traces(scenario, state.covariance) @ [0.25, 0.75]
    assert expected_covariance(scenario, state, decision).item() == pytest.approx(mean)
    _, reward, _, _, info = envs.step(decision)
    assert info["recovered"].mean() == pytest.approx(0.75, abs=0.05)
    assert -reward.mean() == pytest.approx(mean, rel=0.005)


def test_half_bits_is_refused_by_name():
    with pytest.raises(UnsupportedError, match="half-bits does not work with several hops"):
        started(Scenario.load("chain"), 1).step(Decision([3, 0, 0], [1] * 7, "half-bits"))
