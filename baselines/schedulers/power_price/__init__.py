"""`power-price`: the one-step optimiser, charged for the power that it takes from a bank or batteries.

A bank's `Tariff` is tuned by Nelder-Mead on an aggregated MDP (`aggregated.py`), where a policy's mean is
solved for. That MDP takes gains as independent in time and knows a vector plant only by its trace.

Each battery instead gets a table of what it costs to leave it at each level. A trial run measures the node's
demand for power (`demand.py`), and value iteration over the level, the time of day and the clouds gives the
table (`reserves.py`). For independent plants the charges are weighed against the plants' values, as in
`index`, and otherwise against Tr(W P').
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from baselines.bounds.priced import PricedPlants
from baselines.caching import timeless
from baselines.mdp import features
from baselines.mdp.refills import mean_refills
from baselines.mdp.store import Store
from baselines.schedulers.index import plant_values
from baselines.schedulers.planner import Planner
from baselines.schedulers.power_price.aggregated import aggregate, weighted_trace
from baselines.schedulers.power_price.demand import measure_demand
from baselines.schedulers.power_price.reserves import Reserves
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.expectation import lossless_covariance
from relay_gym.model.network import Network, network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario
from relay_gym.state import States

# The search is over ln(price), decay and ln(growth), with the first and last in the problem's own units.
_FIRST_PRICES = np.arange(-12.0, 4.0)
_FIRST_DECAY = 2.5
_FIRST_STEPS = np.diag([-0.7, 1.5, -1.0])
_LIMITS = [(-20, 10), (0, 16), (-6, 4)]
_UNBOUNDED = 10  # added to the logarithm of a mean that is only finite because the grid ends

_GROWTH = 0.15  # with batteries, over the cost after one lost step
_LEAST_FIRST_PRICE = 1e-2  # over the one that makes a step's harvest worth what one step can gain


@dataclass(frozen=True)
class Tariff:
    """A unit of power costs price * exp(-decay * (level / capacity - 1/2)) * (1 + growth * Tr(W P')).

    Without `growth`, a large P would outbid any price and empty the bank on the first poor channel.
    """

    price: float | np.ndarray
    decay: float | np.ndarray
    growth: float = 0.0

    def charge(self, level: np.ndarray, capacity: float) -> np.ndarray:
        """The price of filling a store from its next `level`, before `growth`. Overflow is free."""
        from scipy.special import exprel

        empty = np.maximum(1 - level / capacity, 0)
        return self.price * np.exp(-self.decay / 2) * capacity * empty * exprel(self.decay * empty)


@dataclass(frozen=True)
class _Objective:
    """What is minimised, given the charge for power: the cost of P', and the charge as that inflates it."""

    net: Network
    growth: float = 0.0
    plants: PricedPlants | None = None  # their values take the place of Tr(W P')

    def __call__(self, covariance: np.ndarray, charge: np.ndarray) -> np.ndarray:
        """(states, spends, outcomes) from (states, outcomes, n, n) and (states, spends)."""
        if self.plants is None:
            cost = weighted_trace(self.net, covariance)[:, None]
        else:
            cost = self.plants.values(covariance).sum(axis=-1)[:, None]
        return cost + charge[:, :, None] * (1 + self.growth * cost)


class PowerPrice(Planner):
    """Minimises the expected cost of P' plus a charge for the power taken from each store.

    With `price` and `decay`, every store has that `Tariff`, and `growth` is 0 by default. Otherwise the
    charges are tuned on first use: a bank gets a tariff, and each battery a table by its level, the time
    of day and the clouds.
    """

    assumes = features.MEASUREMENTS, features.NO_CHANNELS

    def __init__(
        self,
        scenario: Scenario,
        price: float | np.ndarray | None = None,
        decay: float | np.ndarray | None = None,
        growth: float | None = None,
    ) -> None:
        if not network(scenario).limits.keeps:
            raise UnsupportedError(
                "power-price needs a bank or batteries, as unspent power is otherwise lost; use joint"
            )
        if (price is None) != (decay is None) or (price is None and growth is not None):
            raise InputError("give power-price both price and decay, or no option to have them tuned")
        for name, value in {"price": price, "decay": decay, "growth": growth}.items():
            if value is not None and (
                np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value).all()
            ):
                raise InputError(f"power-price's {name} must be a finite number, got {value!r:.60}")
        if growth is not None and growth < 0:
            raise InputError(f"power-price's growth must not be negative, got {growth:g}")
        super().__init__(scenario)
        self._given = None if price is None or decay is None else Tariff(price, decay, growth or 0.0)

    @functools.cached_property
    def tariff(self) -> Tariff:
        """The given one, or a bank's tuned one."""
        if self._given is None and self.net.limits.per_node:
            raise UnsupportedError(
                "tuned batteries each have a table of prices; give price and decay for a tariff"
            )
        return self._given or _tune_bank(timeless(self.scenario.for_training()))

    @property
    def prices(self) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The tariff's (price, decay)."""
        return self.tariff.price, self.tariff.decay

    @functools.cached_property
    def _batteries(self) -> tuple[_Objective, Reserves]:
        return _tune_batteries(timeless(self.scenario.for_training()))

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        if self._given is None and self.net.limits.per_node:
            objective, reserves = self._batteries
            return objective(covariance, reserves.charge(states, leftover))
        levels = np.moveaxis(leftover + mean_refills(self.net, states)[:, None], 2, 0)
        charge = np.sum(list(map(self.tariff.charge, levels, self.net.limits.capacity)), axis=0)
        return _Objective(self.net, self.tariff.growth)(covariance, charge)


@functools.lru_cache(maxsize=8)
def _tune_batteries(scenario: Scenario) -> tuple[_Objective, Reserves]:
    """Measure each node's demand for power, and solve each battery for it."""
    net, lossless = network(scenario), lossless_covariance(scenario)
    with task("tuning power-price"):
        # What one lost step makes of the lossless P gives the scale of the cost, and of what is at stake.
        dry = net.plant.A @ lossless @ net.plant.A.T + net.plant.Q
        stake = float(weighted_trace(net, dry - lossless))
        price = np.full(net.transmitters, max(stake, 0) / (scenario.power_budget or 1.0) or 1.0)
        if plants := plant_values(scenario):
            objective = _Objective(net, plants=plants)
            price = np.maximum(plants.prices.power, _LEAST_FIRST_PRICE * price)
        else:
            objective = _Objective(net, _GROWTH / float(weighted_trace(net, dry) or 1.0))
        demands = measure_demand(scenario, objective, dry, price)
        return objective, Reserves(net.harvest, Store.batteries(scenario), demands)


@functools.lru_cache(maxsize=8)
def _tune_bank(scenario: Scenario) -> Tariff:
    """The best tariff on the aggregated MDP, where a policy's mean is solved for and not sampled.

    A simulation would miss the rare long spells without harvest that decide the mean on a harvesting bank.
    """
    from scipy.optimize import minimize

    store = Store.of(scenario)
    with task("tuning power-price"):
        found = aggregate(scenario, store) if store.saves else None
        if found is None:
            return Tariff(0.0, 0.0)
        mdp, best = found
        law = best.law.sum(axis=1)
        typical = math.exp(law @ np.log(mdp.grid))
        stake = float(np.interp(typical, mdp.grid, mdp.successor[:, 0] - mdp.successor[:, -1]))
        level = mdp.leftover[:, None, None] + store.mean_refill

        def tariff(x: np.ndarray) -> Tariff:
            return Tariff(math.exp(x[0]) * stake / store.mean_refill, float(x[1]), math.exp(x[2]) / typical)

        def log_mean(x: np.ndarray) -> float:
            tried, trace = tariff(x), mdp.successor.T
            cost = trace + tried.charge(level, store.capacity) * (1 + tried.growth * trace)
            values = mdp.evaluate(mdp.greedy(cost))
            return math.log(values.mean / typical) + _UNBOUNDED * (not values.bounded)

        start = min((np.array([price, _FIRST_DECAY, -1]) for price in _FIRST_PRICES), key=log_mean)
        options = {"initial_simplex": np.vstack([start, start + _FIRST_STEPS]), "xatol": 0.3, "fatol": 2e-4}
        return tariff(minimize(log_mean, start, method="Nelder-Mead", bounds=_LIMITS, options=options).x)
