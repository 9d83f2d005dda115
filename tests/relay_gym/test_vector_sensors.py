"""Sensors with several outputs in one packet, against FilterPy."""

import gymnasium as gym
import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov

from relay_gym import Decision, Scenario, evaluate, expected_covariance, recovery_probabilities
from tests.cases import Always, random_covariance, random_scenario


def mixed(seed, **keys):
    """A dense R, a scalar sensor, a diagonal R, and a dense R that is singular."""
    rng = np.random.default_rng(seed)
    noises = random_covariance(rng, 3), 0.5, np.diag([1, 2.0]), np.array([[1, 2], [2, 4.0]])
    sensors = [{"C": rng.normal(size=(len(np.atleast_2d(R)), 3)), "R": R, "gain": 2} for R in noises]
    base = random_scenario(rng, 3, 4, 1, power_budget=10)
    A = 0.9 * np.divide(base.process.A, np.abs(np.linalg.eigvals(base.process.A)).max())
    return Scenario.load(base, sensors=sensors, process={"A": A}, **keys)


def filterpy_step(scenario, P, recovered):
    A, Q, link = np.array(scenario.process.A), scenario.process.covariance("Q"), scenario.link
    sensors = [sensor for sensor, arrived in zip(scenario.sensors, recovered, strict=True) if arrived]
    if sensors:
        C, R = np.vstack([s.rows for s in sensors]), block_diag(*(s.noise for s in sensors))
        signal = P if link.quantizer == "innovation" else solve_discrete_lyapunov(A, Q)
        delta = 4 * link.bits * np.log(2) / (3 * 4**link.bits) * (link.quantizer != "none")
        R = R + delta * np.diag(np.diag(C @ signal @ C.T + R))
        P = kalman.update(np.zeros(3), P, np.zeros(len(C)), R, C)[1]
    return kalman.predict(np.zeros(3), P, A, Q)[1]


@pytest.mark.parametrize("quantizer", ["none", "stationary", "innovation"])
def test_the_step_and_its_expectation_are_filterpys(quantizer):
    scenario = mixed(0, link={"quantizer": quantizer, "bits": 3})
    envs = gym.make_vec("RelayKF-v0", 150, scenario=scenario)
    envs.reset(seed=0)
    decision = Decision([1 << scenario.relays[0].listens[0]], [2] * 5)
    envs.step(decision)
    before, recovered = envs.state, envs.step(decision)[4]["recovered"]
    assert len(np.unique(recovered, axis=0)) > 12
    for P, arrived, found in zip(before.covariance, recovered, envs.state.covariance, strict=True):
        assert_allclose(found, filterpy_step(scenario, P, arrived), rtol=1e-7, atol=1e-9)
    chances = recovery_probabilities(scenario, before[0], decision)
    outcomes = [filterpy_step(scenario, before.covariance[0], s >> np.arange(4) & 1) for s in range(16)]
    expected = np.tensordot(chances, outcomes, 1)
    assert_allclose(expected_covariance(scenario, before[0], decision), expected, rtol=1e-7)


@pytest.mark.parametrize("scheme", ["coded", "half-bits", "retransmit"])
def test_the_simulated_error_has_the_filters_covariance(scheme):
    scenario = mixed(1, relays=[{"listens": [0, 3], "gain": 9, "listen_gain": 9}], horizon=50)
    policy = Always([0 if scheme == "retransmit" else 0b1001], [2] * 5, scheme)
    result = evaluate(policy, scenario, episodes=1000, warmup=5)
    assert result.squared_error == pytest.approx(result.mean, rel=0.02)
