"""The discrete part of an action without `channels`: each relay's operation, and any slot's node."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from relay_gym.model.network import Network
from relay_gym.runtime.jit import Stage
from relay_gym.spaces import reading


class Operations:
    """A score for each operation of each relay, or a choice for each relay and then for each of `slots`."""

    def __init__(self, net: Network, slots: int) -> None:
        self.links, self.relays = net.links, net.relays
        self.scores = sum(net.operation_counts)
        self.counts = net.operation_counts + [net.transmitters] * slots
        self.distinct = math.prod(self.counts)

    def listed(self) -> np.ndarray:
        """Every (distinct, choices) combination, in lexicographic order."""
        return np.array(list(itertools.product(*map(range, self.counts))), np.int64)

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The operations of all relays in a row, and the (relays + 1,) places where each relay's begin."""
        each = [self.links.operations(relay) for relay in range(self.relays)]
        return np.concatenate(each), np.cumsum([0, *map(len, each)])

    def read_scores(
        self, values: np.ndarray, configuration: np.ndarray, stage: Callable[..., Stage]
    ) -> Stage:
        scratch = np.zeros((2, configuration.shape[1]))
        return stage(reading.read_scores, *self._table, values, configuration, scratch)

    def read_choices(
        self, choice: np.ndarray, configuration: np.ndarray, stage: Callable[..., Stage]
    ) -> Stage:
        if self.links.listed:
            return stage(reading.look_up_choices, *self._table, choice, configuration)
        return stage(reading.read_choices, self.links, choice, configuration)

    def as_scores(self, configuration: np.ndarray) -> np.ndarray:
        """(states, scores) booleans of the operations in use."""
        choice = self.as_choices(configuration)
        return np.hstack([choice[:, [r]] == np.arange(self.counts[r]) for r in range(self.relays)])

    def as_choices(self, configuration: np.ndarray) -> np.ndarray:
        """(states, relays) indices. A silent relay gets its first operation."""
        return np.maximum(self.links.operation_indices(configuration), 0)
