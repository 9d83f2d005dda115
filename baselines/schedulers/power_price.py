"""A hand-made rival for a bank: the one-step optimiser, charged for the power that it spends."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from baselines.long_run.miniature import miniature
from baselines.long_run.store import Store
from baselines.schedulers.planner import Planner
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario
from relay_gym.state import States

# The search is over ln(price), decay and ln(growth), with the first and last in the problem's own units.
_FIRST_PRICES = np.arange(-12.0, 4.0)
_FIRST_DECAY = 2.5
_FIRST_STEPS = np.diag([-0.7, 1.5, -1.0])
_LIMITS = [(-20, 10), (0, 16), (-6, 4)]
_UNBOUNDED = 10  # added to the logarithm of a mean that is only finite because the grid ends


@dataclass(frozen=True)
class Tariff:
    """A unit of power costs price * exp(-decay * (level / capacity - 1/2)) * (1 + growth * Tr P').

    Without `growth`, a large P would outbid any price and empty the bank on the first poor channel.
    """

    price: float | np.ndarray
    decay: float | np.ndarray
    growth: float = 0.0

    def cost(self, trace: np.ndarray, level: np.ndarray, capacity: float) -> np.ndarray:
        """Tr P' and the price of filling the bank from its next `level`; what would overflow is free."""
        from scipy.special import exprel

        price, decay = (np.asarray(each)[..., None] for each in (self.price, self.decay))
        empty = np.maximum(1 - level / capacity, 0)
        charge = price * np.exp(-decay / 2) * capacity * empty * exprel(decay * empty)
        return trace + charge * (1 + self.growth * trace)


class PowerPrice(Planner):
    """Minimises E Tr P' plus the cost of power under a `Tariff`.

    The tariff is tuned on first use, unless `price` and `decay` are given; `growth` is then 0 by default.
    """

    def __init__(
        self,
        scenario: Scenario,
        price: float | np.ndarray | None = None,
        decay: float | np.ndarray | None = None,
        growth: float | None = None,
    ) -> None:
        if scenario.bank is None:
            raise UnsupportedError("power-price needs a bank, as unspent power is otherwise lost; use joint")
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
        self._capacity = scenario.bank.capacity
        self._given = None if price is None or decay is None else Tariff(price, decay, growth or 0.0)

    @functools.cached_property
    def tariff(self) -> Tariff:
        return self._given or _tune(self.scenario.model_copy(update={"name": "", "horizon": 1}))

    @property
    def prices(self) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The tariff's (price, decay)."""
        return self.tariff.price, self.tariff.decay

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        trace, level = np.trace(covariance, axis1=2, axis2=3), leftover + states.budget[:, None]
        return self.tariff.cost(trace[:, None, :], level[:, :, None], self._capacity)


@functools.lru_cache(maxsize=8)
def _tune(scenario: Scenario) -> Tariff:
    """The best tariff on the scenario's `miniature`, where a policy's mean is solved for and not sampled.

    A simulation would miss the rare long droughts that decide the mean on a harvesting bank.
    """
    from scipy.optimize import minimize

    store = Store.of(scenario)
    with task("tuning power-price"):
        found = miniature(scenario, store) if store.saves else None
        if found is None:
            return Tariff(0.0, 0.0)
        chain, best = found
        law = best.law.sum(axis=1)
        typical = math.exp(law @ np.log(chain.grid))
        stake = float(np.interp(typical, chain.grid, chain.successor[:, 0] - chain.successor[:, -1]))
        level = chain.leftover[:, None, None] + store.mean_refill

        def tariff(x: np.ndarray) -> Tariff:
            return Tariff(math.exp(x[0]) * stake / store.mean_refill, float(x[1]), math.exp(x[2]) / typical)

        def log_mean(x: np.ndarray) -> float:
            values = chain.evaluate(chain.greedy(tariff(x).cost(chain.successor.T, level, store.capacity)))
            return math.log(values.mean / typical) + _UNBOUNDED * (not values.bounded)

        start = min((np.array([price, _FIRST_DECAY, -1]) for price in _FIRST_PRICES), key=log_mean)
        options = {"initial_simplex": np.vstack([start, start + _FIRST_STEPS]), "xatol": 0.3, "fatol": 2e-4}
        return tariff(minimize(log_mean, start, method="Nelder-Mead", bounds=_LIMITS, options=options).x)
