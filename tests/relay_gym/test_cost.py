"""Weighted costs, and the LQG cost against a closed loop with a real state and controller."""

import control
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from relay_gym import Decision, InputError, Scenario, evaluate, expected_covariance
from tests import reference
from tests.cases import Always, random_covariance, random_decision, random_scenario


@pytest.mark.parametrize("reward", ["trace", "expected", "log"])
def test_every_reward_is_of_the_weighted_trace(reward):
    rng = np.random.default_rng(0)
    W = random_covariance(rng, 3)
    scenario = random_scenario(rng, 3, cost={"weight": W})
    envs, decision = (
        gym.make_vec("RelayKF-v0", 8, scenario=scenario, reward=reward),
        random_decision(rng, scenario),
    )
    envs.reset(seed=0)
    mean = np.trace(W @ expected_covariance(scenario, envs.state, decision), axis1=1, axis2=2)
    _, found, _, _, info = envs.step(decision)
    cost = np.trace(W @ envs.state.covariance, axis1=1, axis2=2)
    assert_allclose(info["cost"], cost)
    assert_allclose(info["trace"], np.trace(envs.state.covariance, axis1=1, axis2=2))
    assert_allclose(-found, {"trace": cost, "expected": mean, "log": np.log(cost)}[reward])


A, B, Q = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0.0], [1.0]]), np.array([[0.5, 0.1], [0.1, 1.0]])
C, R, STATE_COST, INPUT_COST = np.array([1.0, 0.0]), 0.4, np.diag([2.0, 0.5]), 0.3


def steered(B=B, state_cost=STATE_COST, input_cost=INPUT_COST, **keys):
    content = {
        "power_budget": 2,
        "process": {"A": A, "Q": Q},
        "link": {"quantizer": "none"},
        "channel": {"fading": "constant"},
        "control": {"B": B, "state_cost": state_cost, "input_cost": input_cost},
        "sensors": [{"C": C, "R": R}],
    }
    return Scenario.load(content, **keys)


def test_the_control_cost_is_that_of_a_closed_loop():
    rng, count, gain = np.random.default_rng(0), 4000, control.dlqr(A, B, STATE_COST, INPUT_COST)[0]
    x, estimate, P, costs = np.zeros((count, 2)), np.zeros((count, 2)), np.zeros((count, 2, 2)), []
    for _ in range(300):
        y, arrived = x @ C + R**0.5 * rng.normal(size=count), rng.random(count) < reference.success(1, 2)
        k = arrived[:, None] * (P @ C) / (P @ C @ C + R)[:, None]
        estimate, P = estimate + k * (y - estimate @ C)[:, None], P - k[:, :, None] * (P @ C)[:, None]
        u = -estimate @ gain.T
        costs.append(np.mean(((x @ STATE_COST) * x).sum(axis=1) + INPUT_COST * u[:, 0] ** 2))
        x = x @ A.T + u @ B.T + rng.normal(size=(count, 2)) @ np.linalg.cholesky(Q).T
        estimate, P = estimate @ A.T + u @ B.T, A @ P @ A.T + Q
    result = evaluate(Always([], [2]), steered(), episodes=1000)
    assert result.mean == pytest.approx(np.mean(costs[50:]), rel=0.01)


@pytest.mark.parametrize(("newton", "dollar"), [(1e-9, 1), (1e9, 1e-12), (1, 1e12)])
def test_the_control_cost_follows_its_units(newton, dollar):
    costs = []
    for scenario in (steered(), steered(B * newton, dollar * STATE_COST, dollar * INPUT_COST * newton**2)):
        env = gym.make("RelayKF-v0", scenario=scenario)
        env.reset(seed=0)
        costs.append(env.step(Decision([], [2]))[4]["cost"])
    assert costs[1] == pytest.approx(dollar * costs[0], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cost": {"weight": 1}}, r"remove \[cost\] or \[control\]"),
        ({"control": {"B": [[1, 0, 0]]}}, "control.B: has 1 rows"),
        ({"process": {"A": [[1.1, 0], [0, 0.5]]}}, "no input reaches"),
        ({"control": {"input_cost": [1, 2]}}, "control.input_cost: has 2 entries"),
        ({"control": None, "cost": {"weight": [1, -1]}}, "not be negative"),
        ({"control": None, "cost": {"weight": [[1, 2], [2, 1]]}}, "positive semi-definite"),
        ({"control": None, "cost": {"weight": [0, 1]}}, "unstable mode of A has no weight"),
    ],
)
def test_costs_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        steered(**keys)
