"""Copies of a user's environment, as the SB3 algorithms train on it."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.wrapped.user_env import UserEnv
from relay_gym import InputError
from relay_gym.runtime.memory import check_memory

_BYTES_PER_COPY = 2**16  # about: each has a simulator of its own
_SAMPLES = 512  # rewards, at least, from which their scale is taken


class _WithoutInfo(gym.Wrapper):
    """No algorithm reads it, and SB3 would copy it deeply at every step."""

    def step(self, action: Any) -> Any:
        return *self.env.step(action)[:4], {}


class UserVecEnv(DummyVecEnv):
    """The user's rewards, less their median and over their spread under random actions.

    The tuned settings expect rewards of order 1, and this leaves the best policy as it is. An episode that
    terminates is charged the shift for all the steps that it misses, or the shift would reward an early end.
    """

    def __init__(self, env: UserEnv, n_envs: int, seed: int, gamma: float) -> None:
        check_memory("n_envs", n_envs, _BYTES_PER_COPY)
        self._user_env, self._centre, self._scale, self._missed = env, 0.0, 1.0, 0.0
        with env.blamed():
            super().__init__([functools.partial(_WithoutInfo, each) for each in env.make(n_envs)])
        rewards = self._random_rewards(seed)
        low, median, high = np.quantile(rewards, [0.25, 0.5, 0.75]).tolist()
        self._scale = high - low or float(rewards.std()) or abs(median) or 1.0
        if gamma < 1:
            self._centre, self._missed = median, gamma / (1 - gamma)

    def _random_rewards(self, seed: int) -> np.ndarray:
        self.seed(seed)
        self.reset()
        space = self.action_space
        space.seed(seed)
        steps = range(max(8, _SAMPLES // self.num_envs))
        return np.array([self.step(np.array([space.sample() for _ in self.envs]))[1] for _ in steps], float)

    def step_wait(self) -> VecEnvStepReturn:
        with self._user_env.blamed():
            observation, reward, done, infos = super().step_wait()
            if not np.isfinite(reward).all():
                raise InputError(f"it gave a reward of {reward[~np.isfinite(reward)][0]}")
        terminated = done & ~np.array([info["TimeLimit.truncated"] for info in infos])
        shift = self._centre * (1 + self._missed * terminated)
        return observation, ((reward - shift) / self._scale).astype(np.float32), done, infos
