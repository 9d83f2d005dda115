"""A store's refills as they follow the time of day and the clouds."""

import numpy as np

from baselines.mdp.grids import spread
from baselines.mdp.store import Store
from relay_gym.model.network import Network
from relay_gym.model.spending.harvest import Harvest
from relay_gym.state import States


def mean_refills(net: Network, states: States) -> np.ndarray:
    """(states, stores): what each store can expect to gain at the end of this step."""
    sun = net.harvest.daylight[states.step % net.harvest.day] * states.sunlight
    return net.limits.income(states.budget * (sun if net.harvest.has_weather else 1))


class Refills:
    """What follows a step's spending: the refill, and then the move of the clouds.

    Without a solar harvest, the day has one step and there is one cloud factor.

    Args:
        harvest: the scenario's.
        store: the refill's own law, which daylight and clouds multiply.
        levels: a rising grid, both for what a step leaves and for what the next one starts with.
    """

    def __init__(self, harvest: Harvest, store: Store, levels: np.ndarray) -> None:
        self.clouds, self._moves = harvest.clouds()
        lights, self._light_of_step = np.unique(harvest.daylight, return_inverse=True)
        self._onto_levels = [
            np.array([store.chances @ spread(levels, levels[:, None] + sun * store.amounts) for sun in suns])
            for suns in np.outer(lights, self.clouds)
        ]

    def ahead(self, values: np.ndarray, step: int) -> np.ndarray:
        """The next step's (clouds, levels, k) values, as expected from this step's clouds and leftovers."""
        light = self._light_of_step[step % len(self._light_of_step)]
        return self._onto_levels[light] @ np.tensordot(self._moves, values, axes=1)
