import gymnasium as gym
import numpy as np
import pytest

from relay_gym import Decision, Scenario, recovery_probabilities
from tests.cases import random_decision, scalar, started


@pytest.mark.parametrize("preset", ["paper-one-relay", "mesh", "large"])
def test_the_expected_reward_has_the_same_mean_and_less_noise(preset):
    scenario = Scenario.load(preset, channel={"fading": "constant"})
    envs = started(scenario, 600, reward="expected")
    _, reward, _, _, info = envs.step(random_decision(np.random.default_rng(0), scenario))
    assert abs(reward.mean() + info["trace"].mean()) < 4 * info["trace"].std() / np.sqrt(600)
    assert reward.std() < info["trace"].std() / 4


@pytest.mark.parametrize("reward", ["trace", "expected", "log"])
def test_divergence_is_finite_flagged_and_never_rewarded(reward):
    env = gym.make("RelayKF-v0", scenario=scalar(1.4, gain=0, link={"bits": 64}), horizon=5000, reward=reward)
    env.reset(seed=0)
    steps = [env.step([1.0]) for _ in range(5000)]
    rewards = np.array([step[1] for step in steps])
    assert all(step[0] in env.observation_space for step in steps)
    assert np.isfinite(rewards).all() and (np.diff(rewards) <= 0).all()
    assert not steps[0][4]["diverged"] and steps[-1][4]["diverged"]
    assert np.isfinite(steps[-1][4]["squared_error"])


def test_no_power_leaves_the_coin_toss():
    scenario = Scenario.load("paper-one-relay", power_budget=0)
    envs = started(scenario, 20_000)
    chance = recovery_probabilities(scenario, envs.state[0], Decision([1], [0] * 3))
    info = envs.step(np.ones((20_000, 6)))[4]
    assert (info["power"] == 0).all()
    assert info["recovered"][:, 1].mean() == pytest.approx(2**-6, abs=0.003)
    assert chance[2:].sum() == pytest.approx(2**-6)
