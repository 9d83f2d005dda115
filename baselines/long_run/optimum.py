"""The long-run optimum of a scalar plant under independent fading, on ever finer grids.

The state is P and the store's level. The covariances are cut into bands, and for each band the one-step
optimiser fills a menu under that band's mean cost table. Each pass takes its grid, its bands and their
tables from the solution before it, so none of them depends on a unit or on the plant's speed.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from baselines.gains import is_independent, known_gains
from baselines.long_run.chain import TOLERANCE, Chain, Values
from baselines.long_run.grids import (
    REACH,
    covariance_grid,
    follow_law,
    locate,
    round_off_share,
    steady_covariance,
)
from baselines.long_run.menu import Menu, measure_menu
from baselines.long_run.outcomes import best_outcomes
from baselines.long_run.store import Store
from baselines.optimiser.joint import count_starts, is_small
from relay_gym.expectation import next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, network
from relay_gym.runtime.progress import Advance, task
from relay_gym.scenario import Scenario

MAX_STARTS = 2000
MAX_STARTS_WITH_BANK = 200
_FIRST_REGRIDS = 3
_TAIL = 0.995  # the share of what is at stake that lies below the last band
SAFETY = 1.5  # on the change between passes, which equals the error left if that is of first order


@dataclass(frozen=True)
class Resolution:
    covariances: int
    levels: int
    gains: int  # for each band
    bands: int  # and one more for the tail
    spends: int

    @property
    def work(self) -> int:
        return self.gains * (self.bands + 1) * self.spends


WITHOUT_BANK = Resolution(48, 1, 128, 1, 1), Resolution(96, 1, 1024, 3, 1), Resolution(192, 1, 4096, 5, 1)
WITH_BANK = Resolution(32, 9, 32, 1, 12), Resolution(32, 17, 256, 2, 18), Resolution(64, 33, 1024, 3, 30)


@dataclass(frozen=True, eq=False)
class Optimum:
    mean: float  # long-run P
    error: float  # an estimate of how far `mean` may be off
    grid: np.ndarray  # (covariances,)
    leftover: np.ndarray  # (leftovers,) grid of what a step leaves in the store
    cost: np.ndarray  # (covariances, leftovers) P' plus the relative value of going on from there

    @classmethod
    def of(cls, chain: Chain, values: Values, error: float = math.inf) -> "Optimum":
        cost = chain.grid[:, None] + values.relative @ chain.onto_levels.T
        return cls(values.mean, error, chain.grid, chain.leftover, cost)

    def at(self, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """`cost`, bilinear inside the grid and linear in P beyond it. The arguments broadcast."""
        i, up = locate(self.grid, covariance)
        j, across = locate(self.leftover, np.clip(leftover, 0, self.leftover[-1]))
        below, above = (
            (1 - across) * self.cost[row, j] + across * self.cost[row, j + 1] for row in (i, i + 1)
        )
        return below + up * (above - below)


def obstacle(scenario: Scenario, store: Store) -> str | None:
    """What the method needs and this scenario lacks, if anything."""
    net = network(scenario)
    if net.states != 1 or not is_independent(scenario) or net.plant.Q.item() == 0:
        return "needs a scalar plant with Q > 0 and fading that is independent in time"
    limit = MAX_STARTS_WITH_BANK if store.saves else MAX_STARTS
    if not is_small(net) or count_starts(net) > limit:
        return f"has a limit of {limit} for configurations times (2^transmitters - 1)"
    return None


def _next_variances(net: Network, P: np.ndarray, recovered: np.ndarray | None = None) -> np.ndarray:
    """(len(P), sets) values of P'. The scenario's cost rises with P', so it has the same best policy."""
    return next_covariances(net, P[:, None, None], recovered)[..., 0, 0]


def covariance_range(net: Network) -> tuple[float, float]:
    """From the steady P with no losses, to that with no packets or else far into the tail."""

    def steady(recovered: int) -> float:
        sets = np.array([recovered])
        return steady_covariance(lambda P: _next_variances(net, P, sets)[:, 0], net.plant.Q.item())

    low = steady(2**net.sensors - 1)
    alone = [steady(1 << i) for i in range(net.sensors)]
    worst = max(filter(math.isfinite, alone), default=low)
    return low, 1.001 * min(steady(0), REACH * worst)


def _bands(chain: Chain, values: Values, count: int) -> list[tuple[float, np.ndarray]]:
    """Ranges of P with equal shares of what decisions can change: each one's least P and mean cost table."""
    ahead = chain.ahead(values)
    tables = ahead - ahead[:, -1:] + chain.successor[:, -1:, None]
    weight = np.maximum(values.law, 1e-30 * chain.grid[0] / chain.grid[:, None])
    tables = np.einsum("ism,im->is", tables, weight)
    stake = np.cumsum(tables[:, 0] - tables[:, -1])
    cuts = np.searchsorted(stake, stake[-1] * np.append(np.arange(1, count) / count, _TAIL)) + 1
    firsts = np.unique(np.append(0, cuts[cuts < len(stake)]))
    edges = np.sqrt(chain.grid[firsts] * chain.grid[np.maximum(firsts - 1, 0)])
    return list(zip(edges, np.add.reduceat(tables, firsts), strict=True))


class _Solver:
    """Holds the latest `chain` and its `values`, which each pass replaces."""

    chain: Chain
    values: Values

    def __init__(self, scenario: Scenario, store: Store, peak: np.ndarray, advance: Advance) -> None:
        self.scenario, self.net = scenario, network(scenario)
        self.store, self.peak, self.advance = store, peak, advance

    def _menus(self, bands: list[tuple[float, np.ndarray]], size: Resolution) -> list[tuple[float, Menu]]:
        """Each band gets points of its own for the gains, so that their errors average out."""
        menus = []
        for index, (least, table) in enumerate(bands):
            seed = size.gains + index
            gain = known_gains(self.scenario, size.gains, seed, with_peaks=True, with_troughs=True)
            outcomes = functools.partial(
                best_outcomes, self.net, belief(self.scenario, gain), table, peak=self.peak
            )
            menus.append((least, measure_menu(outcomes, table, self.store, (len(gain), size.spends))))
            self.advance(size.work / len(bands))
        return menus

    def _chain(self, grid: np.ndarray, size: Resolution, menus: list[tuple[float, Menu]]) -> Chain:
        return Chain(grid, _next_variances(self.net, grid), self.store, size.levels, menus)

    def _regrid(self, size: Resolution, menus: list[tuple[float, Menu]]) -> None:
        """Solve again, on a grid that follows the latest law, and starting from the latest values."""
        guess = Optimum.of(self.chain, self.values)
        self.chain = chain = self._chain(
            follow_law(guess.grid, self.values.law.sum(axis=1), size.covariances), size, menus
        )
        self.values = chain.optimise(guess.at(chain.successor.T, chain.leftover[:, None, None]))

    def start(self, low: float, high: float, size: Resolution) -> None:
        """The first pass knows no law, so it has one band for small P and one for large."""
        tables = _next_variances(self.net, low * np.array([1.5, 100]))
        menus = self._menus([(0, tables[0]), (10 * low, tables[1])], size)
        self.chain = self._chain(covariance_grid(low, high, size.covariances), size, menus)
        self.values = self.chain.optimise()
        for _ in range(_FIRST_REGRIDS):
            self._regrid(size, menus)

    def refine(self, size: Resolution) -> None:
        self._regrid(size, self._menus(_bands(self.chain, self.values, size.bands), size))


def solve_optimum(scenario: Scenario, store: Store, peak: np.ndarray) -> Optimum | None:
    """The least long-run mean P, or None if it seems to be unbounded.

    Args:
        scenario: gives the plant and the network, and must have no `obstacle`.
        store: where power comes from.
        peak: (transmitters,) the most that each may spend in a step.
    """
    net = network(scenario)
    low, high = covariance_range(net)
    if math.isinf(low):
        return None
    rough, coarse, fine = WITH_BANK if store.saves else WITHOUT_BANK
    with task("solving optimal", rough.work + coarse.work + fine.work) as advance:
        solver = _Solver(scenario, store, peak, advance)
        solver.start(low, high, rough)
        solver.refine(coarse)
        before = solver.values.mean
        solver.refine(fine)
        chain, values = solver.chain, solver.values
        if not values.bounded:
            return None
        error = SAFETY * abs(values.mean - before) + chain.sampling_error(values)
    round_off = round_off_share(net.plant.A.item(), net.plant.Q.item(), values.mean)
    return Optimum.of(chain, values, error + (TOLERANCE + round_off) * values.mean)
