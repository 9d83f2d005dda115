"""What it costs to leave each battery short, by its level, the time of day and the clouds."""

import math
from collections.abc import Sequence

import numpy as np

from baselines.mdp.grids import locate
from baselines.mdp.refills import Refills
from baselines.mdp.store import Store
from baselines.schedulers.power_price.demand import Demand
from relay_gym.model.spending.harvest import Harvest
from relay_gym.state import States

_LEVELS = 49
_SHARES = np.linspace(0, 1, 25) ** 2  # of the most that it has a use for, that a node may spend
_LEAST_STEPS, _LEAST_DAYS = 192, 4  # looked ahead


def _shortfall(harvest: Harvest, battery: Store, demand: Demand, levels: np.ndarray) -> np.ndarray:
    """(day, clouds, levels): the benefit to come that is lost by leaving each level, and not a full battery.

    Value iteration, in which each step is of a random kind. At the far end, power fetches the clearing price.
    """
    refills, spend = Refills(harvest, battery, levels), np.outer(_SHARES, np.minimum(levels, demand.most))
    benefit = demand.benefit(spend)  # (kinds, spends, levels)
    cell, across = locate(levels, levels - spend)
    values = np.tile(demand.clearing_price(battery.mean_refill) * levels, (len(refills.clouds), 1))
    table = np.empty((harvest.day, *values.shape))
    for step in reversed(range(harvest.day * max(math.ceil(_LEAST_STEPS / harvest.day), _LEAST_DAYS))):
        ahead = refills.ahead(values[..., None], step)[..., 0]
        table[step % harvest.day] = ahead[:, -1:] - ahead
        kept = (1 - across) * ahead[:, cell] + across * ahead[:, cell + 1]
        best = kept[:, None, 0] + benefit[:, 0]  # (clouds, kinds, levels)
        for k in range(1, len(_SHARES)):
            np.maximum(best, kept[:, None, k] + benefit[:, k], out=best)
        values = best.mean(axis=1)
    return table


class Reserves:
    """A dynamic programme for each battery alone, which serves its node's measured demand."""

    def __init__(self, harvest: Harvest, batteries: Sequence[Store], demands: Sequence[Demand]) -> None:
        self._clouds = harvest.clouds()[0]
        self._levels = [battery.spaced(0, battery.capacity, _LEVELS) for battery in batteries]
        self._tables = [
            _shortfall(harvest, *each) for each in zip(batteries, demands, self._levels, strict=True)
        ]

    def charge(self, states: States, leftover: np.ndarray) -> np.ndarray:
        """(states, spends) costs of leaving (states, spends, batteries) amounts, over spending nothing."""
        return self._lost(states, leftover) - self._lost(states, states.level[:, None])

    def _lost(self, states: States, leftover: np.ndarray) -> np.ndarray:
        time = (states.step % len(self._tables[0]))[:, None]
        cloud = np.abs(states.sunlight[:, None] - self._clouds).argmin(axis=1)[:, None]
        total = np.zeros(leftover.shape[:2])
        for k, (levels, table) in enumerate(zip(self._levels, self._tables, strict=True)):
            cell, across = locate(levels, np.minimum(leftover[:, :, k], levels[-1]))
            total += (1 - across) * table[time, cloud, cell] + across * table[time, cloud, cell + 1]
        return total
