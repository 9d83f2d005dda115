"""What the single and the vector environment share: construction, the length of an episode, and encoding."""

import copy
import math
from collections.abc import Mapping
from typing import Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from relay_gym.envs.specs import with_json
from relay_gym.envs.time_limit import NO_LIMIT, Horizon
from relay_gym.errors import UnknownArgumentError, check_count
from relay_gym.scenario import Scenario, Source
from relay_gym.simulator import Simulator
from relay_gym.spaces.actions import ActionCodec
from relay_gym.state import Decision, State


class SimulatorView:
    """The part of an environment that speaks in states and decisions."""

    scenario: Scenario
    simulator: Simulator
    episode_steps: float  # after which the environment itself truncates; inf for never
    _codec: ActionCodec
    _batch: tuple[int, ...]
    _started = False

    def _build(
        self, source: Source, count: int, action_mode: str, reward: str, overrides: Mapping[str, Any]
    ) -> None:
        given = {key: value for key, value in overrides.items() if value is not None}
        for key in given:
            try:
                Scenario.spell({key: None})
            except ValueError as error:
                usual = f"{type(self).__name__}.__init__() got an unexpected keyword argument {key!r}"
                raise UnknownArgumentError(f"{usual} (scenario: {error})") from None
        self.scenario = Scenario.load(source, **given)
        self._horizon_given = "horizon" in given
        self._codec = ActionCodec(self.scenario, action_mode)
        self.simulator = Simulator(self.scenario, count, action_mode, reward)

    def _limit_episodes(self, max_episode_steps: int | None) -> None:
        """Gymnasium's limit replaces the scenario's horizon. Beside `horizon=`, the shorter one holds."""
        if isinstance(max_episode_steps, Horizon):
            max_episode_steps = None
        limits = [self.scenario.horizon] if self._horizon_given or max_episode_steps is None else []
        if max_episode_steps not in (None, NO_LIMIT):
            limits.append(check_count(max_episode_steps, "max_episode_steps"))
        self.episode_steps = min(limits, default=math.inf)

    def _own_spec(self, spec: EnvSpec | None) -> EnvSpec | None:
        """A copy, with a user's fading law as its numbers and not as the object that gave them."""
        spec = copy.copy(spec)
        if spec is not None and self.scenario.channel.quantiles:
            channel = {"channel": self.scenario.channel.model_dump()}
            spec.kwargs = spec.kwargs | (channel if "channel" in spec.kwargs else {})
            if isinstance(source := spec.kwargs.get("scenario"), Mapping) and "channel" in source:
                spec.kwargs["scenario"] = {**source, **channel}
        return spec and with_json(spec)

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("call reset() first")

    @property
    def state(self) -> State:
        """What the gateway knows now."""
        self._require_reset()
        return self.simulator.state() if self._batch else self.simulator.state()[0]

    def encode(self, decision: Decision) -> Any:
        """The action that carries out a decision in the present state.

        Actions spend the whole budget unless there is a bank or batteries, and cannot silence a relay:
        it gets its first operation. Only a flat action can leave a channel idle while a sensor is, and
        without power all slots are used. To carry out any decision exactly, pass it to `step` instead.
        """
        self._require_reset()
        return self._codec.encode(decision, self.simulator.level.reshape(*self._batch, -1))

    def decode(self, action: Any) -> Decision:
        """The decision that an action stands for in the present state."""
        return self._codec.decode(action, self.state)
