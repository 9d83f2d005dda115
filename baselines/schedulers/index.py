"""A Lagrangian index policy for scalar plants that send measurements. by_age.py has that for estimates."""

import functools

import numpy as np

from baselines.bounds.priced import CAN_PRICE, PricedPlants, price_plants
from baselines.bounds.terms import read_terms
from baselines.caching import timeless
from baselines.mdp.features import unmet
from baselines.mdp.refills import mean_refills
from baselines.schedulers.planner import Planner
from relay_gym.errors import UnsupportedError
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LEAST_SPARE = 1e-3  # of a capacity; added to a level, beside a mean refill, to keep the price finite


def plant_values(scenario: Scenario) -> PricedPlants | None:
    """What a policy may know of the prices and values: of a split recording, only the training part."""
    training = timeless(scenario.for_training())
    return None if unmet(CAN_PRICE, training) else price_plants(training, read_terms(training))


class Index(Planner):
    """Minimises the expected sum of the plants' values, each solved alone at a price on slots and power.

    The prices are those of the `priced-plants` bound, found on first use from the marginal law of the
    gains. What a recovery saves under them is that plant's index. Power that could be stored is charged for,
    but with no regard for nights and clouds, which `power-price` has.
    """

    def __init__(self, scenario: Scenario) -> None:
        if reason := unmet(CAN_PRICE, scenario):
            instead = "power-price" if network(scenario).limits.keeps else "local-search"
            if scenario.channels or not scenario.has_power:
                instead = 'joint, or set link.sends = "estimate"'
            raise UnsupportedError(f"index needs {reason}; use {instead}")
        super().__init__(scenario)

    @functools.cached_property
    def _plants(self) -> PricedPlants:
        priced = plant_values(self.scenario)
        assert priced is not None
        return priced

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        limits, value = self.net.limits, self._plants.values(covariance).sum(axis=-1)[:, None]
        if not limits.keeps:
            return value
        # A unit costs the bound's price in a half-full store, and in inverse proportion to the next level.
        spare = limits.income(self.scenario.power_budget) + _LEAST_SPARE * limits.capacity
        level = np.minimum(leftover + mean_refills(self.net, states)[:, None], limits.capacity)
        rate = self._plants.prices.power[limits.first[:-1]] * (limits.capacity / 2 + spare)
        return value + (np.log((limits.capacity + spare) / (level + spare)) @ rate)[:, :, None]
