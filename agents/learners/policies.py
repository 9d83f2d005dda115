"""Anything that maps observations to actions, as a Policy."""

from collections.abc import Callable
from typing import Any

from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observe
from relay_gym.state import Decision, State


class ObservationPolicy:
    """Shows `act` the environment's observation and reads its answer as the environment would.

    `act` gets one observation at a time unless `vectorized` is set.
    """

    batched = True

    def __init__(
        self,
        act: Callable[[Any], Any],
        scenario: Scenario,
        action_mode: str = "flat",
        vectorized: bool = False,
    ) -> None:
        self.scenario, self._act, self._vectorized = scenario, act, vectorized
        self._codec = ActionCodec(scenario, action_mode)

    def decide(self, state: State) -> Decision:
        observation = observe(self.scenario, state)
        if self._vectorized or observation.ndim == 1:
            return self._codec.decode(self._act(observation), state)
        actions: Any = [self._act(row) for row in observation]
        if isinstance(actions[0], dict):
            actions = {key: [action[key] for action in actions] for key in actions[0]}
        return self._codec.decode(actions, state)
