"""Stable-Baselines3 as its own users would bring it."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from numpy.testing import assert_allclose
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import agents

make = functools.partial(gym.make, "relay_gym:RelayKF-v0", horizon=5)


def test_its_checker_has_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make("RelayKF-v0"))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (sb3.PPO, {"n_steps": 64}),
        (sb3.A2C, {}),
        (sb3.SAC, {"buffer_size": 200}),
        (sb3.TD3, {"buffer_size": 200}),
    ],
)
def test_it_trains_with_no_wrapper(kind, arguments):
    model = kind("MlpPolicy", gym.make("RelayKF-v0"), seed=0, **arguments)
    before = model.policy.parameters_to_vector()
    after = model.learn(110).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


@pytest.mark.parametrize("kind", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="spawn")])
def test_the_adapter_is_its_loop_over_single_environments(kind):
    native, loop = agents.SB3VecEnv(n_envs=2, horizon=5), kind([make] * 2)
    native.seed(3), loop.seed(3)
    assert_allclose(native.reset(), loop.reset())
    for action in np.random.default_rng(0).uniform(-1, 1, (12, 2, 6)):
        (*mine, my_infos), (*theirs, their_infos) = native.step(action), loop.step(action)
        for found, expected in zip(mine, theirs, strict=True):
            assert_allclose(found, expected, rtol=1e-6)
        for found, expected in zip(my_infos, their_infos, strict=True):
            for key, value in expected.items():
                assert_allclose(found.get(key, False), value, rtol=1e-6)
    loop.close()
