"""The filter far from the presets' scales."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from relay_gym import Decision, InputError, Scenario, State, expected_covariance
from tests.cases import random_covariance, random_decision, random_scenario


def lossless(A, Q, sensors, P0=None):
    return Scenario.load(
        {
            "power_budget": 1,
            "horizon": 10**6,
            "process": {"A": A, "Q": Q, "P0": P0},
            "link": {"quantizer": "none"},
            "sensors": [{"C": C, "R": R, "gain": "perfect"} for C, R in sensors],
        }
    )


def covariances(scenario, steps):
    env = gym.make("RelayKF-v0", scenario=scenario).unwrapped
    env.reset(seed=0)
    for _ in range(steps):
        assert not env.step(np.ones(scenario.num_sensors))[4]["diverged"]
        yield env.state.covariance


@pytest.mark.parametrize(("Q", "R"), [(1e-12, 1e6), (1e-6, 1), (1e-20, 1e20), (0, 1e15)])
def test_a_precise_plant_with_a_noisy_sensor_has_not_diverged(Q, R):
    *_, P = covariances(lossless(1.2, Q, [(1, R)], P0=Q or 1), 400)
    assert P.item() == pytest.approx(0.44 * R, rel=1e-4)


def test_a_diffuse_prior_is_forgotten_at_once():
    assert next(covariances(lossless(1, 1e-6, [(1, 1e-6)], P0=1e15), 1)).item() == pytest.approx(2e-6)
    two = lossless(np.eye(2), 1e-6, [([1, 0], 1e-6), ([1, 0], 1e-6), ([0, 3], 9e-6)], P0=1e15)
    assert_allclose(next(covariances(two, 1)), np.diag([1.5e-6, 2e-6]), rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_diffuse_prior_never_leaves_a_negative_variance(seed):
    rng = np.random.default_rng(seed)
    A, C = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3)) if seed % 2 else np.eye(3)[:2]
    history = list(covariances(lossless(A, 1e-6, [(c, 1e-6) for c in C], P0=1e15), 300))
    assert all(np.linalg.eigvalsh(P)[0] > -1e-14 * np.trace(P) for P in history)
    assert_allclose(history[-1], 1e-6 * solve_discrete_are(A.T, C.T, np.eye(3), np.eye(2)), rtol=1e-4)


@pytest.mark.parametrize("row", [[1, 0, 0], [0, 0.3, 0], [0.7, -1.3, 0.2]])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_noiseless_measurement_taken_twice_adds_nothing(row, scale):
    P, c = scale * random_covariance(np.random.default_rng(0), 3), np.array(row)
    scenario = lossless(0.9 * np.eye(3), scale, [(c, 0), (c, 0), (3 * c, 0)])
    found = expected_covariance(scenario, State(P, [np.inf] * 3), Decision([], [0] * 3))
    expected = 0.81 * (P - np.outer(P @ c, P @ c) / (c @ P @ c)) + scale * np.eye(3)
    assert_allclose(found, expected, atol=1e-7 * scale)


@pytest.mark.parametrize("seed", range(10))
def test_an_episode_is_the_same_in_any_units_and_coordinates(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng)
    n, (watt, variance) = scenario.num_states, 10 ** rng.uniform(-12, 12, 2)
    turn, volts = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-6, 6, scenario.num_sensors)
    other = Scenario.load(
        scenario,
        power_budget=scenario.power_budget * watt,
        process={"A": turn @ scenario.process.A @ turn.T, "Q": variance * turn @ scenario.process.Q @ turn.T},
        sensors=[
            {"C": volt * turn @ s.C / variance**0.5, "R": volt**2 * s.R, "gain": s.gain / watt}
            for volt, s in zip(volts, scenario.sensors, strict=True)
        ],
        relays=[
            r.model_dump() | {"gain": r.gain / watt, "listen_gain": np.divide(r.listen_gain, watt)}
            for r in scenario.relays
        ],
    )
    decision, traces = random_decision(rng, scenario), []
    for each, power_unit in ((scenario, 1), (other, watt)):
        envs = gym.make_vec("RelayKF-v0", 8, scenario=each)
        envs.reset(seed=0)
        scaled = Decision(decision.configuration, power_unit * decision.power)
        traces.append(np.array([envs.step(scaled)[4]["trace"] for _ in range(30)]))
    assert_allclose(traces[1], variance * traces[0], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_round_off_below_zero_power_is_zero_and_more_is_refused(unit):
    env = gym.make("RelayKF-v0", power_budget=4 * unit)
    env.reset(seed=0)
    assert env.step(Decision([1], [-3e-18 * unit, 2 * unit, 2 * unit]))[4]["power"][0] == 0
    with pytest.raises(InputError, match="not negative"):
        env.step(Decision([1], [-1e-3 * unit, 2 * unit, 2 * unit]))
