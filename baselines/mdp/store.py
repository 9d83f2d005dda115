"""A store of power, and grids of its level."""

from dataclasses import dataclass

import numpy as np

from baselines.mdp.grids import spread
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_UNICHAIN_JUMP = 1e-10  # chance of a jump to any level, which makes an MDP unichain
_FEW_AMOUNTS = 8
_TYPICAL_REFILLS = np.array([0, 0.4, 1, 2, 4])  # over their mean; they stand in for a law with more amounts


@dataclass(frozen=True, eq=False)
class Store:
    """level' = min(capacity, level - spent + refill), with refills that are independent in time."""

    capacity: float
    amounts: np.ndarray  # that a refill may add
    chances: np.ndarray  # of each amount

    @classmethod
    def of(cls, scenario: Scenario) -> "Store":
        """The scenario's bank. A budget with no bank is a store that each refill fills."""
        budget = scenario.power_budget
        if scenario.bank is None or budget == 0:
            return cls(budget, np.array([budget]), np.ones(1))
        factors, chances = network(scenario).harvest.factors()
        return cls(scenario.bank.capacity, budget * factors, chances)

    @classmethod
    def batteries(cls, scenario: Scenario) -> tuple["Store", ...]:
        """Each transmitter's battery, if there are any. A solar refill is given as its mean."""
        if scenario.battery is None:
            return ()
        net = network(scenario)
        factors, chances = net.harvest.factors()
        pairs = zip(net.limits.capacity, net.limits.income(scenario.power_budget), strict=True)
        return tuple(cls(float(capacity), harvest * factors, chances) for capacity, harvest in pairs)

    @property
    def mean_refill(self) -> float:
        return float(self.amounts @ self.chances)

    @property
    def lowest_level(self) -> float:
        return min(float(self.amounts[self.chances > 0].min()), self.capacity)

    @property
    def saves(self) -> bool:
        """Whether what one step leaves can be of use to the next."""
        return self.lowest_level < self.capacity

    def spaced(self, low: float, high: float, count: int) -> np.ndarray:
        """Amounts of power. Half are even; half are geometric, to resolve one refill in a large store."""
        if high <= low:
            return np.array([high])
        refill = (self.mean_refill or high) / (high - low)
        geometric = np.linspace(0, 1, 1025)
        even = refill * np.expm1(geometric * np.log1p(1 / refill))
        return low + (high - low) * np.interp(np.linspace(0, 1, count), (geometric + even) / 2, even)

    def levels(self, count: int) -> np.ndarray:
        """A grid of the levels at which a step can start."""
        return self.spaced(self.lowest_level, self.capacity, count)

    def leftovers(self, levels: np.ndarray) -> np.ndarray:
        """A grid of what a step can leave: the amounts that a refill takes exactly to one of the `levels`.

        Values are linear between those, so this second grid blurs the level no further.
        """
        refills = self.amounts if len(self.amounts) <= _FEW_AMOUNTS else self.mean_refill * _TYPICAL_REFILLS
        exact = np.maximum(levels[:, None] - refills, 0)
        return np.unique(np.append(exact, [0, self.capacity or 1.0]))

    def refilled(self, leftover: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(leftovers, levels): the law of the next level on its grid."""
        if len(levels) == 1:
            return np.ones((len(leftover), 1))
        law = self.chances @ spread(levels, leftover[:, None] + self.amounts)
        return (1 - _UNICHAIN_JUMP) * law + _UNICHAIN_JUMP / len(levels)
