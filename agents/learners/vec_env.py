"""Stable-Baselines3's VecEnv over the native vector environment."""

import functools
import time
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from relay_gym import InputError
from relay_gym.envs.vector import RelayKFVectorEnv
from relay_gym.errors import check_count
from relay_gym.runtime.memory import check_memory

_BYTES_PER_COPY = 4096  # of Python objects: SB3 wants a Monitor for each copy, and a dict at each step
_DIGITS = 6  # to which Monitor rounds


class SB3VecEnv(DummyVecEnv):
    """`n_envs` copies of a relay-gym environment. Other arguments are those of `gym.make`.

    It behaves as SB3's `make_vec_env` does, a `DummyVecEnv` of `Monitor`s, but takes one compiled step.
    """

    envs: list[Monitor]  # type: ignore[assignment]

    def __init__(self, env_id: str = "RelayKF-v0", n_envs: int = 1, **arguments: Any) -> None:
        check_memory("n_envs", check_count(n_envs, "n_envs"), _BYTES_PER_COPY)
        native = gym.make_vec(env_id, n_envs, autoreset_mode="same-step", **arguments)
        if not isinstance(native, RelayKFVectorEnv):
            raise InputError(f"{env_id} is not a relay-gym environment")
        self.native = native
        self._returns = np.zeros(n_envs)  # of the episodes under way
        super().__init__([functools.partial(Monitor, copy) for copy in native.envs])

    def reset(self) -> np.ndarray:
        """Copies whose options have the same keys are reset together."""
        keys = [frozenset(options or ()) for options in self._options]
        for shared in dict.fromkeys(keys):
            which = np.array([own == shared for own in keys])
            options = {key: self._option_values(key, which) for key in shared}
            observation, _ = self.native.reset(seed=self._seeds, options=options | {"reset_mask": which})
        self._reset_seeds()
        self._reset_options()
        return observation

    def _option_values(self, key: str, which: np.ndarray) -> list[Any]:
        """One for every copy. Those outside the mask, which ignore it, get that of the first inside."""
        spare = self._options[which.argmax()]
        values = [(own if chosen else spare)[key] for own, chosen in zip(self._options, which, strict=True)]
        if key == "covariance":
            eye = np.eye(self.native.scenario.num_states)
            return [P * eye if np.ndim(P) == 0 else P for P in values]
        return values

    def step_wait(self) -> VecEnvStepReturn:
        lengths = self.native.simulator.steps + 1
        observation, reward, _, truncated, info = self.native.step(self.actions)
        self._returns = np.where(lengths > 1, self._returns, 0.0) + reward
        infos = self._infos(info)
        for index in np.flatnonzero(truncated).tolist():
            infos[index] |= {
                "episode": self._record_episode(index, int(lengths[index])),
                "TimeLimit.truncated": True,
                "terminal_observation": info["final_obs"][index],
            }
        return observation, reward.astype(np.float32), truncated, infos

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        """Gymnasium's dict of arrays as SB3's list of dicts."""
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in self.envs]
        final = info.get("final_info", {})
        for key in self.native.simulator.info:
            # Where both have the key, each holds zeros for the copies that are in the other.
            values = functools.reduce(np.add, [part[key] for part in (info, final) if key in part])
            for each, value in zip(infos, values.tolist() if values.ndim == 1 else values, strict=True):
                each[key] = value
        for monitor in self.envs:
            monitor.total_steps += 1
        return infos

    def _record_episode(self, index: int, length: int) -> dict[str, float]:
        """Do the books of a Monitor, whose own `step` is never called."""
        monitor, total = self.envs[index], float(self._returns[index])
        seconds = time.time() - monitor.t_start
        monitor.episode_returns.append(total)
        monitor.episode_lengths.append(length)
        monitor.episode_times.append(seconds)
        return {"r": round(total, _DIGITS), "l": length, "t": round(seconds, _DIGITS)}

    def close(self) -> None:
        self.native.close()
