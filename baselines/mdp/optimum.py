"""The long-run optimum of a scalar plant under independent fading, on ever finer grids.

The state is P and the store's level, and the method is average-cost policy iteration. The one-step
optimiser supplies the decisions: at each point of the gains, the best ones for several cost tables, among
which every state chooses for itself. Each pass takes its grid and its tables from the solution before it, so
neither depends on a unit or on the plant's speed. The error comes from the Bellman residual (`residual.py`).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from baselines.gains import known_gains
from baselines.mdp import features
from baselines.mdp.actions import ActionTable, tabulate_actions
from baselines.mdp.grid_mdp import TOLERANCE, GridMDP, Values
from baselines.mdp.grids import (
    REACH,
    covariance_grid,
    follow_law,
    locate,
    round_off_share,
    spread,
    steady_covariance,
)
from baselines.mdp.outcomes import best_outcomes, ordered_outcomes
from baselines.mdp.residual import solution_error
from baselines.mdp.store import Store
from baselines.one_step.problem import MINIMUM_SHARE
from relay_gym.expectation import next_covariances
from relay_gym.model.knowledge import Belief, belief
from relay_gym.model.network import Network, network
from relay_gym.runtime.progress import Advance, task
from relay_gym.scenario import Scenario

MAX_STARTS = 2000
MAX_STARTS_WITH_BANK = 400
_FIRST_REGRIDS = 3
_TAIL = 0.995  # the share of what is at stake that lies below the last table


@dataclass(frozen=True)
class Resolution:
    covariances: int
    levels: int
    gains: int
    tables: int  # and one more for the tail; where the gains never vary, each covariance has its own
    spends: int
    tolerance: float  # of policy iteration

    @property
    def work(self) -> int:
        return self.gains * (self.tables + 1) * self.spends


WITHOUT_BANK = (
    Resolution(48, 1, 128, 1, 1, 1e-3),
    Resolution(96, 1, 512, 3, 1, 1e-4),
    Resolution(192, 1, 8192, 3, 1, TOLERANCE),
)
WITH_BANK = (
    Resolution(32, 9, 32, 1, 12, 1e-2),
    Resolution(32, 17, 256, 2, 18, 1e-3),
    Resolution(64, 33, 1024, 3, 30, 1e-4),
)


@dataclass(frozen=True, eq=False)
class Optimum:
    mean: float  # long-run P
    error: float  # how far `mean` may be off
    grid: np.ndarray  # (covariances,)
    leftover: np.ndarray  # (leftovers,) grid of what a step leaves in the store
    cost: np.ndarray  # (covariances, leftovers) P' plus the relative value of going on from there

    @classmethod
    def of(cls, mdp: GridMDP, values: Values, error: float = math.inf) -> "Optimum":
        cost = mdp.grid[:, None] + values.relative @ mdp.onto_levels.T
        return cls(values.mean, error, mdp.grid, mdp.leftover, cost)

    def at(self, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """`cost`, bilinear inside the grid and linear in P beyond it. The arguments broadcast."""
        i, up = locate(self.grid, covariance)
        j, across = locate(self.leftover, np.clip(leftover, 0, self.leftover[-1]))
        below, above = (
            (1 - across) * self.cost[row, j] + across * self.cost[row, j + 1] for row in (i, i + 1)
        )
        return below + up * (above - below)


def assumptions(store: Store) -> list[features.Feature]:
    """What `solve_optimum` needs of a scenario whose power comes from this store."""
    size = features.at_most_starts(MAX_STARTS_WITH_BANK if store.saves else MAX_STARTS)
    return [*features.COVARIANCE_IS_THE_STATE, size]


def _next_variances(net: Network, P: np.ndarray, recovered: np.ndarray | None = None) -> np.ndarray:
    """(len(P), outcomes) values of P'. The scenario's cost rises with P', so it has the same best policy."""
    outcomes = ordered_outcomes(net) if recovered is None else recovered
    return next_covariances(net, P[:, None, None], outcomes)[..., 0, 0]


def covariance_range(net: Network) -> tuple[float, float]:
    """From the steady P with no losses, to that with no packets or else far into the tail."""

    def steady(recovered: int) -> float:
        sets = np.array([recovered])
        return steady_covariance(lambda P: _next_variances(net, P, sets)[:, 0], net.plant.Q.item())

    low = steady(2**net.sensors - 1)
    alone = [steady(1 << i) for i in range(net.sensors)]
    worst = max(filter(math.isfinite, alone), default=low)
    return low, 1.001 * min(steady(0), REACH * worst)


def _tables(mdp: GridMDP, values: Values, count: int | None) -> np.ndarray:
    """(tables, outcomes) mean costs over ranges of P with equal shares of what decisions can change.

    With no `count`, each point of the grid is a range.
    """
    cost = mdp.cost(values).T
    by_leftover = cost - cost[:, -1:] + mdp.successor[:, -1:, None]
    weight = np.maximum(values.law, 1e-30 * mdp.grid[0] / mdp.grid[:, None])
    left = spread(mdp.leftover, mdp.levels - mdp.store.mean_refill)  # by a step of average spend
    tables = np.einsum("isj,ij->is", by_leftover, weight @ left)
    if count is None:
        return tables
    stake = np.cumsum(tables[:, 0] - tables[:, -1])
    cuts = np.searchsorted(stake, stake[-1] * np.append(np.arange(1, count) / count, _TAIL)) + 1
    return np.add.reduceat(tables, np.unique(np.append(0, cuts[cuts < len(stake)])))


class _Solver:
    """Holds the latest `actions`, their `mdp` and its `values`, which each pass replaces."""

    actions: ActionTable
    mdp: GridMDP
    values: Values

    def __init__(self, scenario: Scenario, store: Store, peak: np.ndarray, advance: Advance) -> None:
        self.scenario, self.net = scenario, network(scenario)
        self.store, self.peak, self.advance = store, peak, advance

    def _known(self, size: Resolution) -> Belief:
        gain = known_gains(self.scenario, size.gains, seed=size.gains, with_peaks=True, with_troughs=True)
        return belief(self.scenario, gain)

    def _outcomes(self, known: Belief, point: np.ndarray, table: np.ndarray, spend: np.ndarray) -> np.ndarray:
        if self.net.limits.slotted:  # the minimum power holds a slot, and a store can always keep that much
            spend = np.maximum(spend, MINIMUM_SHARE * self.store.mean_refill)
        return best_outcomes(self.net, known.take(point), table, spend, self.peak)

    def _tabulate(self, known: Belief, tables: np.ndarray, size: Resolution) -> None:
        gains = len(known.scale)
        point = np.repeat(np.arange(gains), len(tables))
        outcomes = functools.partial(self._outcomes, known, point, np.tile(tables, (gains, 1)))
        self.actions = tabulate_actions(outcomes, tables, self.store, gains, size.spends)
        self.advance(size.work)

    def _mdp(self, grid: np.ndarray, size: Resolution) -> GridMDP:
        step = functools.partial(_next_variances, self.net)
        return GridMDP(grid, step, self.store, size.levels, [(0, self.actions)])

    def _regrid(self, size: Resolution) -> None:
        """Solve again, on a grid that follows the latest law, and starting from the latest values."""
        guess = Optimum.of(self.mdp, self.values)
        grid = follow_law(guess.grid, self.values.law.sum(axis=1), size.covariances)
        self.mdp = mdp = self._mdp(grid, size)
        self.values = mdp.optimise(guess.at(mdp.successor.T, mdp.leftover[:, None, None]), size.tolerance)

    def start(self, low: float, high: float, size: Resolution) -> None:
        """The first pass knows no values, so its tables are those of one step, at a small P and a large."""
        tables = _next_variances(self.net, np.array([1.5 * low, min(100 * low, high)]))
        self._tabulate(self._known(size), tables, size)
        self.mdp = self._mdp(covariance_grid(low, high, size.covariances), size)
        self.values = self.mdp.optimise(tolerance=size.tolerance)
        for _ in range(_FIRST_REGRIDS):
            self._regrid(size)

    def refine(self, size: Resolution) -> None:
        known = self._known(size)
        tables = _tables(self.mdp, self.values, size.tables if len(known.scale) > 1 else None)
        self._tabulate(known, tables, size)
        self._regrid(size)

    def error(self, size: Resolution) -> float:
        """Of the mean, after a pass at this resolution."""
        outcomes = functools.partial(self._outcomes, self._known(size))
        return solution_error(self.mdp, self.values, self.actions, outcomes)


def solve_optimum(scenario: Scenario, store: Store, peak: np.ndarray) -> Optimum | None:
    """The least long-run mean P, or None if it seems to be unbounded.

    Args:
        scenario: gives the plant and the network, and must meet the `assumptions`.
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
        solver.refine(fine)
        mdp, values = solver.mdp, solver.values
        if not values.bounded:
            return None
        error = solver.error(fine)
    round_off = round_off_share(net.plant.A.item(), net.plant.Q.item(), values.mean)
    return Optimum.of(mdp, values, error + (fine.tolerance + round_off) * values.mean)
