"""Stable-Baselines3's VecEnv over the native vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from relay_gym.envs.vector import RelayKFVectorEnv
from relay_gym.errors import InputError


class SB3VecEnv(VecEnv):
    """`n_envs` copies of a relay-gym environment. Other arguments are those of `gym.make`."""

    def __init__(self, env_id: str = "RelayKF-v0", n_envs: int = 1, **arguments: Any) -> None:
        native = gym.make_vec(env_id, n_envs, autoreset_mode="same-step", **arguments)
        if not isinstance(native, RelayKFVectorEnv):
            raise InputError(f"{env_id} is not a relay-gym environment")
        self.native = native
        super().__init__(n_envs, native.single_observation_space, native.single_action_space)

    def reset(self) -> np.ndarray:
        if any(options.keys() != self._options[0].keys() for options in self._options):
            raise InputError("every copy must get the same reset options, though their values may differ")
        options = {key: [each[key] for each in self._options] for key in self._options[0]}
        if "covariance" in options:
            eye = np.eye(self.native.scenario.num_states)
            options["covariance"] = [P * eye if np.ndim(P) == 0 else P for P in options["covariance"]]
        observation, _ = self.native.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, _, truncated, info = self.native.step(self._actions)
        batch = info.get("final_info", info)
        scalars = (batch[key].tolist() for key in ("trace", "squared_error", "diverged"))
        infos = [
            {"trace": t, "squared_error": e, "diverged": d, "recovered": r, "configuration": c, "power": p}
            for t, e, d, r, c, p in zip(
                *scalars, batch["recovered"], batch["configuration"], batch["power"], strict=True
            )
        ]
        if "final_obs" in info:
            for each, final in zip(infos, info["final_obs"], strict=True):
                each.update({"terminal_observation": final, "TimeLimit.truncated": True})
        return observation, reward.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.native.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.native, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError("the copies share one simulator, so this applies to all of them or none")
