"""An SB3 network as it acts in episodes: without exploration, and with a memory for each episode."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from relay_gym import InputError


def sb3_contrib(needed_by: str) -> ModuleType:
    try:
        return importlib.import_module("sb3_contrib")
    except ImportError:
        raise InputError(f"{needed_by} needs sb3-contrib: pip install sb3-contrib") from None


class Memory(NamedTuple):
    """Of one episode."""

    frames: np.ndarray | None  # the last observations, side by side
    lstm: np.ndarray | None  # (2, layers, units) the hidden and the cell state


class Actor:
    """From observations to actions. Called as a function, it remembers one batch of episodes until `reset`.

    Args:
        network: an SB3 policy, which may be one of sb3-contrib's recurrent ones.
        frames: how many observations it sees at once, stacked as by `VecFrameStack`.
        statistics: the `VecNormalize` that it was trained under, inside or outside that stacking.
    """

    def __init__(self, network: Any, frames: int = 1, statistics: Any = None) -> None:
        self.network, self._frames, self._statistics = network, frames, statistics
        self._recurrent = hasattr(network, "lstm_hidden_state_shape")
        self.remembers = self._recurrent or frames > 1
        self._memories: Sequence[Memory | None] = ()

    def reset(self) -> None:
        self._memories = ()

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        """For one of our own observations, or a batch with a row for each episode."""
        batch = np.atleast_2d(observation)
        if self._memories and len(self._memories) != len(batch):
            raise InputError(
                f"this agent remembers {len(self._memories)} episodes, and was given {len(batch)} states; "
                "call its reset() when new episodes begin"
            )
        actions, memories = self.choose(batch, self._memories or [None] * len(batch))
        if self.remembers:
            self._memories = memories
        return actions if observation.ndim > 1 else actions[0]

    def choose(self, batch: Any, memories: Sequence[Memory | None]) -> tuple[Any, Sequence[Memory | None]]:
        """Each row's action and next memory. An episode begins with the memory None."""
        if not self.remembers:
            return self.network.predict(self._normalised(batch), deterministic=True)[0], memories
        frames = lstm = [None] * len(memories)
        if self._frames == 1:
            batch = self._normalised(batch)
        elif self._statistics and self._statistics.observation_space.shape == batch.shape[1:]:
            batch = frames = self._stacked(self._normalised(batch), memories)
        else:
            frames = self._stacked(batch, memories)
            batch = self._normalised(frames)
        actions, after = self.network.predict(batch, self._lstm_state(memories), deterministic=True)
        if self._recurrent:
            lstm = np.moveaxis(after, 2, 0)
        return actions, list(map(Memory, frames, lstm))

    def _normalised(self, batch: Any) -> Any:
        return self._statistics.normalize_obs(batch) if self._statistics else batch

    def _stacked(self, batch: np.ndarray, memories: Sequence[Memory | None]) -> Any:
        """The newest comes last, and zeros stand for the time before the episode."""
        width = batch.shape[-1]
        blank = np.zeros((*batch.shape[1:-1], width * self._frames), batch.dtype)
        before = np.array([blank if memory is None else memory.frames for memory in memories])
        return np.concatenate([before[..., width:], batch], axis=-1)

    def _lstm_state(self, memories: Sequence[Memory | None]) -> tuple[np.ndarray, ...] | None:
        """As SB3 takes it: the hidden and the cell state, each (layers, episodes, units)."""
        if not self._recurrent:
            return None
        layers, _, units = self.network.lstm_hidden_state_shape
        blank = np.zeros((2, layers, units), np.float32)
        each = np.array([blank if memory is None else memory.lstm for memory in memories])
        return tuple(np.ascontiguousarray(np.moveaxis(each, 0, 2)))
