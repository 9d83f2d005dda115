"""The native vector environment behind `gym.make_vec`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from relay_gym.envs.common import SimulatorView
from relay_gym.envs.seeds import Seeds, drawn_streams, seed_list
from relay_gym.envs.time_limit import NO_LIMIT, Horizon, with_limit
from relay_gym.errors import InputError, UnsupportedError, check_count
from relay_gym.scenario import Source
from relay_gym.spaces.observation import observation_space
from relay_gym.state import Decision, State

_AUTORESET = {mode.value.lower(): mode for mode in AutoresetMode}
_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")

StepReturn = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class RelayKFVectorEnv(SimulatorView, VectorEnv):
    """`num_envs` copies of `RelayKFEnv`, which takes the same arguments, in one compiled step.

    It behaves as a `SyncVectorEnv` of them: after `reset(seed=s)` copy i runs as a single environment
    seeded s + i. Reset options last one episode, and may give one value per copy.

    Args:
        max_episode_steps: replaces the scenario's horizon; -1 for no limit.
        autoreset_mode: "next-step", whose reset step has reward 0 and no info; "same-step"; or
            "disabled", for use with the reset option `reset_mask`.
    """

    _spec: EnvSpec | None = None

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source = "paper-one-relay",
        *,
        action_mode: str = "flat",
        reward: str = "trace",
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **overrides: Any,
    ) -> None:
        mode = str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("-", "").replace("_", "")
        if mode not in _AUTORESET:
            raise InputError(
                f'autoreset_mode must be "next-step", "same-step" or "disabled", not {autoreset_mode!r}'
            )
        if render_mode is not None:
            raise InputError(
                "the native vector environment does not render; use Gymnasium's SyncVectorEnv "
                '(vectorization_mode="sync") or Stable-Baselines3\'s DummyVecEnv'
            )
        self.num_envs = check_count(num_envs, "num_envs")
        self._batch = (self.num_envs,)
        self._build(scenario, self.num_envs, action_mode, reward, overrides)
        self._limit_episodes(max_episode_steps)
        self.autoreset_mode = _AUTORESET[mode]
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = self._codec.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.seeds = Seeds(self.simulator)
        self._drawn_from: np.random.Generator | None = None  # the `np_random` that the streams go with
        self._finished: np.ndarray | None = None  # a mask of the copies that await a reset, if any do

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = self._own_spec(spec)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin new episodes: in all copies, or in those that the option `reset_mask` selects."""
        options, seeds = dict(options or {}), seed_list(seed, self.num_envs)
        which = np.asarray(mask := options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if which.dtype != bool or which.shape != self._batch or not which.any():
            raise InputError(
                f"reset_mask must hold {self.num_envs} booleans, one or more true; got {mask!r:.60}"
            )
        self.simulator.configure(options)
        self._follow_np_random()
        if isinstance(seeds, range):
            super().reset(seed=seeds.start)
            self._drawn_from = self.np_random
        if seeds is not None:
            self.seeds.reseed(seeds, which)
        self.seeds.draw_assigned()
        self.simulator.restart(which)
        self.simulator.configure(None)
        if not self._started and not which.all():  # copies step together, so all must have started
            self.simulator.restart(~which)
        self._started = True
        if self._finished is not None:
            self._finished = _if_any(self._finished & ~which)
        return self._observation(), {}

    def _follow_np_random(self) -> None:
        """Draw all streams from `np_random` at the start, and whenever another has been assigned."""
        if not self._started or self._np_random is not self._drawn_from:
            self._drawn_from = self.np_random
            self.simulator.seed(drawn_streams(self._drawn_from, self.num_envs))

    def step(self, actions: Any) -> StepReturn:
        self._require_reset()
        self._follow_np_random()
        self.seeds.draw_assigned()
        if self._finished is not None:
            return self._step_and_autoreset(actions, self._finished)
        observation, info = self.simulator.step_and_copy(actions, self._batch)
        reward, terminated = self.simulator.reward(), np.zeros(self.num_envs, bool)
        if self.simulator.time < self.episode_steps:  # no copy has taken more steps than that
            return observation, reward, terminated, terminated.copy(), self._masked(info, None)
        truncated = self._truncated()
        if self.autoreset_mode is not AutoresetMode.SAME_STEP or not truncated.any():
            self._finished, info = _if_any(truncated), self._masked(info, None)
        else:
            info = self._info(~truncated) | self._final_info(observation, truncated)
            self.simulator.restart(truncated)
            observation = self._observation()
        return observation, reward, terminated, truncated, info

    def _step_and_autoreset(self, actions: Any, finished: np.ndarray) -> StepReturn:
        """The finished copies begin a new episode, and the others take a step."""
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded("some copies have finished; reset them with the option reset_mask")
        simulator, reward, info = self.simulator, np.zeros(self.num_envs), {}
        if not finished.all():
            # All copies step together, so the finished ones are given back the draws that they use up.
            streams = simulator.copies.stream[: self.num_envs][finished]
            simulator.step(actions, self._batch)
            simulator.seed(streams, finished)
            reward, info = np.where(finished, 0.0, simulator.reward()), self._info(~finished)
        simulator.restart(finished)
        truncated = self._truncated()
        self._finished = _if_any(truncated)
        return self._observation(), reward, np.zeros(self.num_envs, bool), truncated, info

    def _observation(self) -> np.ndarray:
        return self.simulator.observation.copy()

    def _truncated(self) -> np.ndarray:
        return self.simulator.steps >= self.episode_steps

    def _info(self, which: np.ndarray) -> dict[str, Any]:
        """The last step's info for a mask of the copies. The others get zeros."""
        if not which.any():
            return {}
        info = {key: value.copy() for key, value in self.simulator.info.items()}
        for value in info.values():
            value[~which] = 0
        return self._masked(info, which)

    def _final_info(self, observation: np.ndarray, finished: np.ndarray) -> dict[str, Any]:
        final = np.fromiter(observation, dtype=object, count=self.num_envs)
        final[~finished] = None
        return self._masked({"final_obs": final, "final_info": self._info(finished)}, finished)

    def _masked(self, info: dict[str, Any], which: np.ndarray | None) -> dict[str, Any]:
        """Gymnasium pairs each key with a mask of the copies that have it."""
        masks = np.full((len(info), self.num_envs), True if which is None else which)
        return info | {"_" + key: masks[row] for row, key in enumerate(info)}

    @functools.cached_property
    def envs(self) -> list["SubEnv"]:
        """Each copy as a single environment."""
        return [SubEnv(self, index) for index in range(self.num_envs)]

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute `name`, or if that is a method, its result."""
        found = (getattr(env, name) for env in self.envs)
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give all copies one value, or each its own from a list or tuple."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise InputError(f"got {len(each)} values for {self.num_envs} environments")
        for env, value in zip(self.envs, each, strict=True):
            setattr(env, name, value)


class SubEnv(gym.Env):
    """One copy, as `get_attr`, `set_attr` and `call` reach it: a `RelayKFEnv` that cannot step alone."""

    def __init__(self, batch: RelayKFVectorEnv, index: int) -> None:
        self._batch, self._index, self._codec = batch, index, batch._codec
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


def _if_any(mask: np.ndarray) -> np.ndarray | None:
    return mask.copy() if mask.any() else None
