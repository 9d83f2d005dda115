"""One copy of the native vector environment, seen as a single environment."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from relay_gym.envs.time_limit import NO_LIMIT, Horizon, with_limit
from relay_gym.errors import UnsupportedError
from relay_gym.spaces.actions import ActionCodec
from relay_gym.state import Decision, State

if TYPE_CHECKING:
    from relay_gym.envs.vector import RelayKFVectorEnv

_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")


class Copy(gym.Env):
    """What `get_attr`, `set_attr` and `call` reach. It is a `RelayKFEnv` that cannot step alone."""

    def __init__(self, batch: "RelayKFVectorEnv", index: int, codec: ActionCodec) -> None:
        self._batch, self._index, self._codec = batch, index, codec
        self.scenario = batch.scenario
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Of the single environment that behaves as this copy does."""
        spec, steps = self._batch.spec, self._batch.episode_steps
        if spec is None:
            return None
        arguments = {key: value for key, value in spec.kwargs.items() if key not in _VECTOR_ARGUMENTS}
        if steps == math.inf:
            return dataclasses.replace(spec, kwargs=with_limit(arguments, NO_LIMIT), max_episode_steps=None)
        limit = (Horizon if steps == self._batch.scenario.horizon else int)(steps)
        return dataclasses.replace(spec, kwargs=arguments, max_episode_steps=limit)

    @property
    def np_random(self) -> np.random.Generator:
        return self._batch.seeds.generator(self._index)

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._batch.seeds.assign(self._index, generator)

    @property
    def np_random_seed(self) -> int:
        return self._batch.seeds.seed(self._index)

    @property
    def state(self) -> State:
        return self._batch.state[self._index]

    def encode(self, decision: Decision) -> Any:
        return self._codec.encode(decision, self._batch.simulator.level[self._index])

    def decode(self, action: Any) -> Decision:
        return self._codec.decode(action, self.state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        count = self._batch.num_envs
        alone = {"reset_mask": np.arange(count) == self._index}
        observation, _ = self._batch.reset(seed=[seed] * count, options=(options or {}) | alone)
        return observation[self._index], {}

    def step(self, action: Any) -> Any:
        raise UnsupportedError(
            "these copies step together; to step one alone use Gymnasium's SyncVectorEnv "
            '(vectorization_mode="sync") or Stable-Baselines3\'s DummyVecEnv'
        )

    def render(self) -> None:
        gym.logger.warn('these copies do not render; use vectorization_mode="sync" and a render_mode')
