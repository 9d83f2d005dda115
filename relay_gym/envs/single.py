"""The Gymnasium environment."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from relay_gym.envs.common import SimulatorView
from relay_gym.envs.seeds import drawn_streams
from relay_gym.envs.time_limit import Horizon, requested_limit, with_limit
from relay_gym.errors import InputError
from relay_gym.registry import ENTRY_POINT
from relay_gym.runtime.draws import streams
from relay_gym.scenario import Source
from relay_gym.spaces.observation import observation_space


class RelayKFEnv(SimulatorView, gym.Env):
    """Schedule sensors, relays and transmit powers so that a remote Kalman filter's error stays small.

    Each step the agent sees P_k, or with local estimates each plant's age, and what it knows of the links,
    and decides. Packets are drawn, the gateway decodes and filters, the cost is charged, the plant moves,
    any stores refill, and the links fade anew. Episodes never terminate. They truncate at the scenario's
    horizon, or at the `max_episode_steps` that `gym.make` is given.

    Actions:
        "flat" is a Box in [-1, 1] of these parts in order, as far as the scenario has them.

        - Scores: one for each operation of each relay, of which the highest wins. With `channels`, one for
          each sensor on each channel: links are taken from the highest score down wherever the sensor and
          the channel are both free, and never at -1.
        - Weights: one for each transmitter. They share out a budget or bank, and any slots go to the
          largest. Batteries, and links that have a `success` in place of power, need them only for slots.
        - Spend levels: the share of its level that the bank or each battery spends.

        "configuration" is a discrete choice, at equal power, of the operations and of each slot's node, or
        of each channel's sensor. It is a Discrete up to 4,096 choices, which lists each full assignment of
        channels once, and otherwise a MultiDiscrete. "hybrid" is a Dict of "configuration", a MultiDiscrete
        in place of the scores; "power" or without power "priority", the weights; and "spend".
        If nothing is left to choose, every mode is Discrete(1). `step` also takes a `Decision`.

    Observations:
        A float32 Box of P or each plant's ln(1 + age), the links' gains or chances of success, any budget,
        any levels and any weather, laid out in `relay_gym.spaces.observation`.

    Info:
        `cost`, `trace`, `squared_error`, `recovered` (a bool per sensor), `configuration`, `power` and
        `diverged`. Local estimates and channels add `age`, channels add `channel`, and halves or blends add
        `combine`.

    Args:
        scenario: a preset's name, a TOML or JSON file, a mapping or a `Scenario`.
        action_mode: "flat", "hybrid" or "configuration".
        reward: "trace" is minus the step's cost, which is Tr P_{k+1} unless the scenario weighs or filters
            it; "expected" is its mean over the packet draws; "log" is minus the cost's logarithm.
        render_mode: "rgb_array", "human" or "ansi".
        max_episode_steps: as for `gym.make`. A spec keeps -1 here, where Gymnasium would forget it.
        **overrides: scenario keys, such as `power_budget` and `horizon`.

    `reset` takes the options `power_budget` and `covariance`, or with local estimates `age`.
    """

    metadata = {"render_modes": ["rgb_array", "human", "ansi"], "render_fps": 4}  # noqa: RUF012
    _batch = ()
    _spec: EnvSpec | None = None
    _reports_horizon = True
    _drawn_from: np.random.Generator | bool = False  # the `np_random` that the stream goes with, once started

    def __init__(
        self,
        scenario: Source = "paper-one-relay",
        *,
        action_mode: str = "flat",
        reward: str = "trace",
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"unknown render_mode {render_mode!r}; use rgb_array, human or ansi")
        self._build(scenario, 1, action_mode, reward, overrides)
        self._limit_episodes(max_episode_steps)
        self._reports_horizon = max_episode_steps is None
        self.observation_space = observation_space(self.scenario)
        self.action_space = self._codec.space()
        self.render_mode = render_mode
        self._viewer: Any = None
        if render_mode:
            from relay_gym.render import Viewer

            self._viewer = Viewer(self.scenario, render_mode, self.metadata["render_fps"])

    @property
    def spec(self) -> EnvSpec | None:
        """Where `gym.make` adds no time limit, the spec tells wrappers of the horizon."""
        if self._spec is not None and self._spec.max_episode_steps is None and self._reports_horizon:
            self._spec.max_episode_steps = Horizon(self.scenario.horizon)
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """`gym.make` sets this, and so shows the limit that it is about to apply."""
        frame = inspect.currentframe()
        limit = requested_limit(frame and frame.f_back, spec.id) if spec else None
        self._spec = self._own_spec(spec)
        if self._spec and limit is not None:
            self._limit_episodes(limit)
            self.episode_steps = max(self.episode_steps, self.scenario.horizon)  # the wrapper shortens
            self._reports_horizon = False
            if self._spec.entry_point in (ENTRY_POINT, RelayKFEnv):  # another may not take the argument
                self._spec.kwargs = with_limit(self._spec.kwargs, limit)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        self.simulator.configure(options)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if seed is not None:
            self._drawn_from = self.np_random
            self.simulator.seed(streams(int(seed), 1))
        self._follow_np_random()
        self._started = True
        self.simulator.restart()
        if self._viewer:
            self._viewer.start(self.simulator)
        return self.simulator.observation[0].copy(), {}

    def _follow_np_random(self) -> None:
        """Draw the stream from `np_random` at the start, and whenever another has been assigned."""
        if self.np_random is not self._drawn_from:
            self._drawn_from = self.np_random
            self.simulator.seed(drawn_streams(self.np_random, 1))

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._np_random is not self._drawn_from:
            self._require_reset()
            self._follow_np_random()
        simulator = self.simulator
        simulator.step(action, ())
        if self._viewer:
            self._viewer.record(simulator)
        observation, trace, cost, squared_error, recovered, configuration, power, diverged = simulator.first
        info = {
            "trace": trace[0],
            "cost": cost[0],
            "squared_error": squared_error[0],
            "recovered": recovered.copy(),
            "configuration": configuration.copy(),
            "power": power.copy(),
            "diverged": diverged[0],
        }
        if len(simulator.info) > len(info):
            info |= {key: value[0].copy() for key, value in simulator.info.items() if key not in info}
        reward = -cost[0] if simulator.reward_kind == "trace" else simulator.reward().item()
        return observation.copy(), reward, False, simulator.time >= self.episode_steps, info

    def render(self) -> Any:
        if self._viewer is None:
            gym.logger.warn('render() needs a render_mode, such as gym.make(..., render_mode="rgb_array")')
            return None
        self._require_reset()
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()
