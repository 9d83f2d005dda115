import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from relay_gym import (
    Decision,
    InputError,
    Scenario,
    State,
    UnsupportedError,
    expected_covariance,
    recovery_probabilities,
)
from tests import reference
from tests.cases import ONE_RELAY_STATE, random_decision, random_scenario, random_state, random_states, scalar


def seeded(test):
    """A property test on random systems, the same ones in every run."""
    quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
    return quick(given(seed=st.integers(0, 2**32))(test))


@pytest.mark.parametrize(
    ("mask", "probabilities", "covariance"),
    [
        (0b01, [0.10286863, 0.28541661, 0.16206194, 0.44965282], 1.62192978),
        (0b10, [0.23710409, 0.04500931, 0.60335260, 0.11453401], 1.86386303),
        (0b11, [0.32633692, 0.04604505, 0.38213581, 0.24548222], 1.93896050),
    ],
)
def test_one_relay_reference_values(mask, probabilities, covariance):
    question = Scenario.load("paper-one-relay"), ONE_RELAY_STATE, Decision([mask], [4 / 3] * 3)
    assert_allclose(recovery_probabilities(*question), probabilities, atol=1e-8)
    assert_allclose(expected_covariance(*question), [[covariance]], atol=1e-8)


def test_vector_reference_values():
    scenario = Scenario.load(
        {
            "power_budget": 5,
            "process": {"A": [[0.9, 0.2], [0, 0.7]], "Q": [[1, 0], [0, 0.5]]},
            "sensors": [{"C": [1, 0], "R": 1}, {"C": [0, 1], "R": 0.5}, {"C": [1, 1], "R": 2}],
            "relays": [{"listens": [0, 1]}, {"listens": [0, 1, 2]}],
        }
    )
    state = State([[2, 0.3], [0.3, 1]], [0.2, 1, 0.5], [2, 3], [[4, 2, 0], [1, 5, 3]])
    question = scenario, state, Decision([0b011, 0b111], [1] * 5)
    assert_allclose(
        recovery_probabilities(*question),
        [0.44211382, 0.03250853, 0.17505151, 0.10184664, 0.14343271, 0.00624441, 0.03362481, 0.06517758],
        atol=1e-8,
    )
    expected = [[2.31339098, 0.17119687], [0.17119687, 0.84244201]]
    assert_allclose(expected_covariance(*question), expected, atol=1e-8)


@seeded
def test_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    state, decision = random_state(rng, scenario), random_decision(rng, scenario)
    chances = reference.recovery(scenario, state, decision.configuration, decision.power)
    expected = sum(p * reference.riccati(scenario, state.covariance, s) for s, p in enumerate(chances))
    assert_allclose(recovery_probabilities(scenario, state, decision), chances, atol=1e-9)
    assert_allclose(expected_covariance(scenario, state, decision), expected, rtol=1e-7, atol=1e-8)


@seeded
def test_a_better_link_never_raises_the_covariance(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, states=3, sensors=3, relays=2)
    state, decision = random_state(rng, scenario), random_decision(rng, scenario)
    before = expected_covariance(scenario, state, decision)
    for field in ("sensor_gain", "relay_gain", "listen_gain"):
        for index in np.ndindex(getattr(state, field).shape):
            gain = getattr(state, field).copy()
            gain[index] += rng.exponential()
            after = expected_covariance(scenario, State(**vars(state) | {field: gain}), decision)
            assert np.linalg.eigvalsh(before - after).min() > -1e-9


@seeded
def test_a_better_sensor_never_raises_the_covariance(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, states=3, sensors=3, relays=2)
    state, decision = random_state(rng, scenario), random_decision(rng, scenario)
    sensors = [sensor.model_dump() for sensor in scenario.sensors]
    better = sensors[rng.integers(3)]
    better.update(R=better["R"] * rng.random(), C=np.multiply(better["C"], 1 + rng.random()))
    after = expected_covariance(Scenario.load(scenario, sensors=sensors), state, decision)
    assert np.linalg.eigvalsh(expected_covariance(scenario, state, decision) - after).min() > -1e-9


def test_a_batch_is_its_states_one_by_one():
    rng = np.random.default_rng(0)
    scenario = random_scenario(rng, states=2, sensors=3, relays=2)
    states, decision = random_states(rng, scenario, 5), random_decision(rng, scenario)
    each = [expected_covariance(scenario, states[i], decision) for i in range(5)]
    assert_allclose(expected_covariance(scenario, states, decision), each)


def test_the_sampled_expectation_is_seeded_and_converges():
    rng, scenario = np.random.default_rng(0), Scenario.load("mesh")
    question = scenario, random_state(rng, scenario), random_decision(rng, scenario)
    first, again, other = (expected_covariance(*question, samples=20_000, seed=s) for s in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert np.trace(first) == pytest.approx(np.trace(expected_covariance(*question)), rel=0.01)


def test_exact_probabilities_refuse_a_large_network():
    rng, scenario = np.random.default_rng(0), Scenario.load("large")
    with pytest.raises(UnsupportedError, match=r"limit of 2\^22.*samples="):
        recovery_probabilities(scenario, random_state(rng, scenario), random_decision(rng, scenario))


@pytest.mark.parametrize(("gain", "power", "chance"), [(0, 1, 0), (1, 0, 2**-6), (1e12, 1, 1)])
def test_limits_of_reception(gain, power, chance):
    found = recovery_probabilities(scalar(), State([[1]], [gain]), Decision([], [power]))
    assert_allclose(found, [1 - chance, chance], atol=1e-12)


@pytest.mark.parametrize(
    ("R", "P"),
    list(itertools.product([0, 1], [np.zeros((2, 2)), np.ones((2, 2)), np.eye(2), np.diag([1, 0])])),
)
def test_noiseless_sensors_and_singular_covariances(R, P):
    sensors = [{"C": C, "R": R} for C in ([1, 0], [1, 0], [1, 1])]
    process = {"A": [[0.9, 0.2], [0, 0.7]]}
    scenario = scalar(process=process, sensors=sensors, link={"quantizer": "none"})
    found = expected_covariance(scenario, State(P, [1e12] * 3), Decision([], [0.3] * 3))
    assert_allclose(found, reference.riccati(scenario, P, 0b111), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "decision", "message"),
    [
        ({"sensor_gain": [1]}, ([1], [1] * 3), r"sensor_gain has shape \(1,\)"),
        ({"sensor_gain": [1, -3]}, ([1], [1] * 3), "not negative"),
        ({"covariance": [[-1]]}, ([1], [1] * 3), "positive semi-definite"),
        ({}, ([4], [1] * 3), r"relay 0 for 0b100.*\[0, 1\]"),
        ({}, ([1], [1] * 2), r"power has shape \(2,\)"),
        ({}, ([1], [1, np.nan, 1]), "finite"),
        ({}, ([0.5], [1] * 3), "bit masks"),
    ],
)
def test_a_bad_state_or_decision_is_named(change, decision, message):
    state = State(**vars(ONE_RELAY_STATE) | change)
    with pytest.raises(InputError, match=message):
        expected_covariance(Scenario.load("paper-one-relay"), state, Decision(*decision))
