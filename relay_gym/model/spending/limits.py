"""The one account of what a step may spend: which powers are allowed now, and what is left afterwards.

Power comes out of stores, each of which feeds some of the transmitters:

    level' = min(capacity, level - spent + harvest).

Peaks and slots limit how the stores are drawn on. The transition, the action codec and the optimisers all
ask `Limits`. `Limits` itself is a plain budget, and a kind of store overrides what differs.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.runtime.jit import compiled, entry
from relay_gym.scenario import Scenario

_SLACK = 1e-6  # by which a decision may overspend, for float32 round-off


class Allowance(NamedTuple):
    """The powers that are allowed in each of a batch of states."""

    total: np.ndarray  # (states,) the most for all nodes together
    cap: np.ndarray  # (states, transmitters) the most for each; inf where only the total limits it
    slots: int  # the most nodes with a power above 0

    def take(self, rows: np.ndarray | slice) -> "Allowance":
        return Allowance(self.total[rows], self.cap[rows], self.slots)

    def divided(self, weights: np.ndarray) -> np.ndarray:
        """(states, transmitters) powers in proportion to these weights, as far as the caps let them.

        The slots go to the largest weights, and in a tie to the first node.
        """
        weights = np.array(np.broadcast_to(weights, self.cap.shape), dtype=float, order="C")
        if self.slots < weights.shape[1]:
            losers = np.argsort(-weights, axis=1, kind="stable")[:, self.slots :]
            np.put_along_axis(weights, losers, 0.0, axis=1)
        return shared(weights, np.array(self.total, dtype=float), np.array(self.cap, order="C"))


class Limits:
    """A budget: one store for all nodes, which keeps nothing and holds the budget at every step.

    The methods take `level`, what each store holds, as (states, stores).
    """

    keeps = False  # whether what is not spent stays for later
    per_node = False  # whether each node has a store of its own
    state_field: str | None = None  # of `State`, that shows the levels

    def __init__(self, scenario: Scenario) -> None:
        nodes = scenario.nodes
        self.first = np.array([0, len(nodes)])  # store k feeds the transmitters first[k] to first[k + 1] - 1
        self.portion = np.ones(1)  # (stores,) of the budget, which each store gains in an average step
        self.capacity = np.array([math.inf])  # (stores,)
        self.peak = np.array([math.inf if node.peak_power is None else node.peak_power for node in nodes])
        slots = scenario.slots or scenario.channels  # a channel carries one packet
        self.slots = min(slots or len(nodes), len(nodes))  # the most nodes that transmit in a step
        self.slotted = slots is not None  # whether a node without power delivers nothing

    @property
    def stores(self) -> int:
        return len(self.portion)

    @property
    def store(self) -> np.ndarray:
        """(transmitters,) the store that each node draws on."""
        return np.repeat(np.arange(self.stores), np.diff(self.first))

    @property
    def largest_budget(self) -> float:
        """Above it, some store could not hold one mean harvest."""
        fed = self.portion > 0
        return float((self.capacity[fed] / self.portion[fed]).min())

    def income(self, budget: np.ndarray | float) -> np.ndarray:
        """(..., stores) mean harvests, which are also the levels that an episode starts at."""
        return np.multiply.outer(budget, self.portion)

    def allowed(self, level: np.ndarray) -> Allowance:
        """All that may be spent."""
        cap = np.tile(self.peak, (len(level), 1))
        if self.stores > 1:  # one store is held by the total
            cap = np.minimum(cap, level[:, self.store])
        return Allowance(level.sum(axis=1), cap, self.slots)

    def steady(self, level: np.ndarray, budget: np.ndarray) -> Allowance:
        """What a scheduler that does not plan ahead spends: from each store, at most its mean harvest."""
        return self.allowed(np.minimum(level, self.income(budget)))

    def drawn(self, power: np.ndarray) -> np.ndarray:
        """(..., stores) what these (..., transmitters) powers take from each store."""
        return np.add.reduceat(power, self.first[:-1], axis=-1)

    def check(self, power: np.ndarray, level: np.ndarray) -> None:
        """Refuse (states, transmitters) powers that are not allowed."""
        drawn = self.drawn(power)
        if (over := drawn > level * (1 + _SLACK)).any():
            row, store = np.argwhere(over)[0]
            where = f" in the battery of transmitter {store}" if self.stores > 1 else ""
            raise InputError(
                f"the decision spends {drawn[row, store]:.7g}, "
                f"but only {level[row, store]:.7g} is available{where}"
            )
        if (over := power > self.peak * (1 + _SLACK)).any():
            row, node = np.argwhere(over)[0]
            raise InputError(
                f"power[{node}] is {power[row, node]:.7g}, above its peak_power of {self.peak[node]:.7g}"
            )
        if self.slotted and (senders := np.count_nonzero(power, axis=1).max()) > self.slots:
            raise InputError(f"the decision gives power to {senders} nodes, but slots is {self.slots}")


@compiled
def share(power: np.ndarray, total: float, peak: np.ndarray) -> None:
    """Scale weights, in place, to sum to `total`. What a node's peak cuts off goes to the others."""
    factor = 0.0
    for _ in range(len(power) + 1):
        spare, weight = total, 0.0
        for t in range(len(power)):
            if factor * power[t] >= peak[t]:
                spare -= peak[t]
            else:
                weight += power[t]
        if weight <= 1e-200 or spare / weight <= factor:
            break
        factor = spare / weight
    for t in range(len(power)):
        power[t] = min(factor * power[t], peak[t])


@entry
def shared(weights: np.ndarray, total: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """`share` for (states, transmitters) weights and peaks."""
    power = weights.copy()
    for s in range(len(power)):
        share(power[s], total[s], peak[s])
    return power
