"""Anything that maps observations to actions, as a Policy."""

from collections.abc import Callable
from typing import Any

from relay_gym import Decision, Scenario, State
from relay_gym.scenario import Source
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observe


class ObservationPolicy:
    """Shows `act` the environment's observation and reads its answer as the environment would.

    Args:
        act: from an observation to an action. It may have memory: its `reset()` and `reseed(seed)`, or
            those of the object whose method it is, become the policy's.
        scenario: a preset's name, a file, a mapping or a `Scenario`.
        action_mode: as for the environment.
        vectorized: whether `act` takes a batch of observations. If not, it gets one at a time.
    """

    def __init__(
        self,
        act: Callable[[Any], Any],
        scenario: Source,
        action_mode: str = "flat",
        vectorized: bool = False,
    ) -> None:
        self.scenario, self._act, self._vectorized = Scenario.load(scenario), act, vectorized
        self._codec = ActionCodec(self.scenario, action_mode)
        self.batched = True if vectorized else None  # None leaves it to `evaluate` to see what is safe

    def __getattr__(self, name: str) -> Any:
        """`reset`, `reseed` and `remembers`, only where `act` has them."""
        if name in ("reset", "reseed", "remembers"):
            for owner in (self._act, getattr(self._act, "__self__", None)):
                if hasattr(owner, name):
                    return getattr(owner, name)
        raise AttributeError(f"an ObservationPolicy has no attribute {name!r}")

    def decide(self, state: State) -> Decision:
        observation = observe(self.scenario, state)
        if self._vectorized or observation.ndim == 1:
            return self._codec.decode(self._act(observation), state)
        actions: Any = [self._act(row) for row in observation]
        if isinstance(actions[0], dict):
            actions = {key: [action[key] for action in actions] for key in actions[0]}
        return self._codec.decode(actions, state)
