"""Anything that maps observations to actions, as a Policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym import Decision, InputError, Scenario, State
from relay_gym.scenario import Source
from relay_gym.spaces.actions import MODES, ActionCodec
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
        return self._codec.decode(_stacked([self._act(row) for row in observation]), state)


class FunctionPolicy(ObservationPolicy):
    """For a function that may take single observations, batches, or both.

    It gets batches only if it answers its first one as it answers each row. `evaluate` goes on checking
    that, and looks for memory. The function's own attribute `batched`, if it has one, settles the matter.
    """

    def __init__(self, act: Callable[[Any], Any], scenario: Source, action_mode: str) -> None:
        self._takes_batches: bool | None = getattr(act, "batched", None)
        super().__init__(act, scenario, action_mode, vectorized=bool(self._takes_batches))
        self._needs_batch_axis = self._takes_batches

    def decide(self, state: State) -> Decision:
        observation = observe(self.scenario, state)
        action = self._single(observation) if observation.ndim == 1 else self._batch(observation)
        try:
            return self._codec.decode(action, state)
        except InputError as error:
            mode = self._codec.mode
            others = " or ".join(repr(other) for other in MODES if other != mode)
            raise InputError(
                f"{error}. It is read as a {mode!r} action; for {others}, set the function's attribute "
                "action_mode"
            ) from None

    def _single(self, observation: np.ndarray) -> Any:
        """A function that fails on its first observation may need it as a batch of one."""
        if self._needs_batch_axis:
            return _first(self._act(observation[np.newaxis]))
        try:
            action = self._act(observation)
        except Exception as error:
            if self._needs_batch_axis is False:
                raise
            try:
                action = _first(self._act(observation[np.newaxis]))
            except Exception:
                raise error from None
            self._needs_batch_axis = True
        else:
            self._needs_batch_axis = False
        return action

    def _batch(self, observations: np.ndarray) -> Any:
        if self._takes_batches:
            return self._act(observations)
        each = _stacked([self._single(row) for row in observations.copy()])
        if self._takes_batches is None and len(observations) > 1:
            try:
                self._takes_batches = _alike(self._act(observations), each)
            except Exception:
                self._takes_batches = False
        return each


def _stacked(actions: list[Any]) -> Any:
    if isinstance(actions[0], dict):
        return {key: [action[key] for action in actions] for key in actions[0]}
    return actions


def _first(actions: Any) -> Any:
    return {key: part[0] for key, part in actions.items()} if isinstance(actions, dict) else actions[0]


def _alike(one: Any, other: Any) -> bool:
    """Up to the round-off of a float32 network."""
    if isinstance(other, dict):
        return all(_alike(one[key], other[key]) for key in other)
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=0, atol=1e-5)
