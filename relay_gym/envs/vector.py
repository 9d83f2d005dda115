"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from relay_gym.envs.common import SimulatorView
from relay_gym.errors import InputError, check_count
from relay_gym.model.draws import streams
from relay_gym.scenario import Source
from relay_gym.spaces.observation import observation_space

_AUTORESET = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}


class RelayKFVectorEnv(SimulatorView, VectorEnv):
    """`num_envs` copies of `RelayKFEnv`, which takes the same arguments, in one compiled step.

    After `reset(seed=s)` copy i runs as a single environment seeded s + i. All copies truncate
    together. `autoreset_mode` is "next-step", whose reset step has reward 0 and an empty info, or
    "same-step". Reset options hold until the next call of `reset`, and may give one value per copy.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source = "paper-one-relay",
        *,
        action_mode: str = "flat",
        reward: str = "trace",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **overrides: Any,
    ) -> None:
        mode = str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("-", "").replace("_", "")
        if mode not in _AUTORESET:
            raise InputError(f'autoreset_mode must be "next-step" or "same-step", not {autoreset_mode!r}')
        if render_mode is not None:
            raise InputError('the native vector environment does not render; use vectorization_mode="sync"')
        self.num_envs = check_count(num_envs, "num_envs")
        self._batch = (self.num_envs,)
        self._build(scenario, self.num_envs, action_mode, reward, overrides)
        self.metadata = {"autoreset_mode": _AUTORESET[mode], "render_modes": []}
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = self._codec.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        chosen: np.ndarray | None
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise InputError(f"got {len(seed)} seeds for {self.num_envs} environments")
            chosen = np.concatenate([streams(check_count(one, "seed", 0), 1) for one in seed])
        elif seed is not None:
            super().reset(seed=check_count(seed, "seed", 0))
            chosen = streams(int(seed), self.num_envs)
        else:
            chosen = None if self._started else streams(int(self.np_random.integers(2**63)), self.num_envs)
        self.simulator.configure(options)
        if chosen is not None:
            self.simulator.seed(chosen)
        self._started = True
        return self._restart(), {}

    def _observation(self) -> np.ndarray:
        return self.simulator.observation.copy(order="K")

    def _restart(self) -> np.ndarray:
        self.simulator.restart()
        return self._observation()

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._require_reset()
        simulator, count = self.simulator, self.num_envs
        if simulator.time >= self.scenario.horizon:
            return self._restart(), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), {}
        simulator.step(actions, self._batch)
        truncated = simulator.time >= self.scenario.horizon
        observation, reward = self._observation(), simulator.reward()
        info = self._masked({key: value.copy(order="K") for key, value in simulator.info.items()})
        if truncated and self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP:
            final = np.fromiter(observation, dtype=object, count=count)
            observation, info = self._restart(), self._masked({"final_obs": final, "final_info": info})
        return observation, reward, np.zeros(count, bool), np.full(count, truncated), info

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """Gymnasium pairs each key with a mask of the copies that have it."""
        masks = np.ones((len(info), self.num_envs), bool)
        return info | {"_" + key: masks[row] for row, key in enumerate(info)}
