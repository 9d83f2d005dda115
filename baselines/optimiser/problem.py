"""What the optimisers take and return."""

from typing import NamedTuple, Protocol

import numpy as np

from relay_gym.model.coding import Links
from relay_gym.model.knowledge import Belief
from relay_gym.model.spending import Allowance

_ROUND_OFF = 1e-9  # relative; between equal costs it must not decide
LEAST_SHARE = (
    1e-9  # of the most that a node may spend: what holds a slot, and is all that a perfect link needs
)


class Wiring(Protocol):
    """What power control needs to know of a network, or of a part of one."""

    sensors: int
    relays: int
    transmitters: int
    links: Links


class Problem(NamedTuple):
    """A batch of one-step problems. `build_problem` makes one."""

    belief: Belief
    covariance: np.ndarray  # (states, n, n)
    cost: np.ndarray  # (states, 2^M) table over recovered sets, or (states, n, n) W in Tr(W P')
    spend: np.ndarray  # (states,) the power to share out
    cap: np.ndarray  # (states, transmitters) the most that each may have

    @property
    def most(self) -> np.ndarray:
        """(states, transmitters) what each node could have, were it alone."""
        return np.minimum(self.cap, self.spend[:, None])

    def take(self, rows: np.ndarray | slice) -> "Problem":
        """Some of the problems."""
        return Problem(
            self.belief.take(rows), self.covariance[rows], self.cost[rows], self.spend[rows], self.cap[rows]
        )


def build_problem(belief: Belief, covariance: np.ndarray, cost: np.ndarray, allowance: Allowance) -> Problem:
    """A Problem whose powers keep to an allowance."""
    parts = covariance, cost, allowance.total, allowance.cap
    return Problem(belief, *(np.require(part, float, ["C", "W"]) for part in parts))


class Solution(NamedTuple):
    """A decision for each problem, and its expected cost."""

    configuration: np.ndarray  # (states, relays)
    power: np.ndarray  # (states, transmitters)
    value: np.ndarray  # (states,)

    @classmethod
    def unsolved(cls, net: Wiring, count: int) -> "Solution":
        """Silence at an infinite cost, which any decision improves on."""
        masks, power = np.zeros((count, net.relays), np.int64), np.zeros((count, net.transmitters))
        return cls(masks, power, np.full(count, np.inf))

    def take(self, rows: np.ndarray | slice) -> "Solution":
        """Some of the decisions."""
        return Solution(self.configuration[rows], self.power[rows], self.value[rows])

    def adopt(self, other: "Solution", rows: np.ndarray | None = None) -> None:
        """Take over, in place, those of the other's decisions that cost less; it may cover only `rows`."""
        rows = np.arange(len(self.value)) if rows is None else rows
        better = other.value + _ROUND_OFF * np.abs(other.value) < self.value[rows]
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[better]] = theirs[better]


class Moves(Protocol):
    """The objective, for (states, relays) masks and (states, links) loss probabilities."""

    def value(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """(states,) expected costs."""

    def weights(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """(states, links) derivatives of the cost in each link's loss."""

    def choose_operations(self, configuration: np.ndarray, loss: np.ndarray) -> None:
        """Give each relay in turn, in place, the operation that saves most if its own link works."""
