"""A hand-made rival for a bank: the one-step optimiser, charged for the power that it spends."""

import functools

import numpy as np

from baselines.optimiser.joint import count_starts
from baselines.schedulers.planner import Planner
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.draws import streams
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import States

_TUNING_FAMILY = 2  # random streams apart from those of training and of evaluation
_STEPS, _WARMUP = 150, 30


class PowerPrice(Planner):
    """Minimises E Tr P' plus the cost of power, at price * exp(-decay * (level / capacity - 1/2)) a unit.

    `price` and `decay` are tuned by simulation on first use, unless both are given.
    """

    def __init__(
        self,
        scenario: Scenario,
        price: float | np.ndarray | None = None,
        decay: float | np.ndarray | None = None,
    ) -> None:
        if scenario.bank is None:
            raise UnsupportedError("power-price needs a bank, as unspent power is otherwise lost; use joint")
        if (price is None) != (decay is None):
            raise InputError("give power-price both price and decay, or neither to have them tuned")
        super().__init__(scenario)
        self._given = None if price is None or decay is None else (price, decay)

    @functools.cached_property
    def prices(self) -> tuple[float | np.ndarray, float | np.ndarray]:
        """(price, decay); while tuning, a column of each with one entry per state."""
        # About the same time on any network: more episodes where a decision is cheap.
        episodes = min(max(1000 // count_starts(self.net), 12), 400) if self._global else 4
        return self._given or _tune(self.scenario, episodes)

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        price, decay = self.prices
        capacity, decay = self.net.supply.capacity, np.where(decay == 0, 1e-6, decay)
        # The price integrated from the next level up to a full bank; what would overflow is free.
        fullness = np.minimum((leftover + states.budget[:, None]) / capacity, 1)
        charge = price * capacity * np.exp(-decay / 2) * np.expm1(decay * (1 - fullness)) / decay
        return np.trace(covariance, axis1=2, axis2=3)[:, None, :] + charge[:, :, None]


def _simulate(scenario: Scenario, points: np.ndarray, episodes: int) -> np.ndarray:
    """The mean Tr P at each (ln price, decay) point, all on the same episodes."""
    each = np.repeat(points, episodes, axis=0)
    policy = PowerPrice(scenario, np.exp(each[:, :1]), each[:, 1:])
    simulator = Simulator(scenario, len(each))
    simulator.seed(np.tile(streams(0, episodes, family=_TUNING_FAMILY), len(points)))
    simulator.restart()
    total = np.zeros(len(each))
    for step in range(_STEPS):
        simulator.step(policy.decide(simulator.state()), ())
        total += simulator.info["trace"] * (step >= _WARMUP)
    return total.reshape(len(points), -1).mean(axis=1) / (_STEPS - _WARMUP)


@functools.lru_cache(maxsize=8)
def _tune(scenario: Scenario, episodes: int) -> tuple[float, float]:
    """A wide scan, then the minimum of a quadratic fitted around the best."""
    unit = max(np.trace(scenario.process.covariance("Q")), 1e-12) / max(scenario.power_budget, 1e-12)
    scan = np.array([(np.log(unit) + step, decay) for step in range(-6, 5) for decay in (1.5, 3.5)])
    centre, reach = scan[_simulate(scenario, scan, max(episodes // 4, 2)).argmin()], np.array([0.6, 1.2])
    fine = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    coarse = np.stack(np.meshgrid(*[np.linspace(-1, 1, 3)] * 2), axis=-1).reshape(-1, 2)

    def terms(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])

    for count in (episodes, 3 * episodes):
        fit = np.linalg.lstsq(
            terms(coarse), np.log(_simulate(scenario, centre + reach * coarse, count) + 1e-300)
        )[0]
        centre, reach = centre + reach * fine[(terms(fine) @ fit).argmin()], 0.6 * reach
    return float(np.exp(centre[0])), float(centre[1])
