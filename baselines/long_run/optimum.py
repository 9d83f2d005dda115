"""The long-run optimum of a scalar plant under independent fading, on ever finer grids.

The state is P and the store's level. The covariances are cut into bands, and for each band the one-step
optimiser fills a menu under that band's mean cost table. Each pass takes its grid, its bands and their
tables from the solution before it, so none of them depends on a unit or on the plant's speed.
"""

import math
from dataclasses import dataclass

import numpy as np

from baselines.gains import is_independent, known_gains
from baselines.long_run.chain import TOLERANCE, Chain, Values
from baselines.long_run.grids import covariance_grid, follow_law, locate, steady_covariance
from baselines.long_run.menu import Menu, measure_menu
from baselines.long_run.store import Store
from baselines.optimiser.joint import all_configurations, count_starts, is_small, solve_globally
from baselines.optimiser.objective import Problem
from relay_gym.expectation import decision_losses, exact_recovery, next_traces
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, network
from relay_gym.runtime.progress import Advance, task
from relay_gym.scenario import Scenario

MAX_STARTS = 2000
MAX_STARTS_WITH_BANK = 200
REACH = 1e6  # the top of the grid, over the steady P of the worst sensor
_TAIL = 0.995  # the share of what is at stake that lies below the last band
_SAFETY = 1.5  # on the change between passes, which equals the error left if that is of first order


@dataclass(frozen=True)
class Resolution:
    covariances: int
    levels: int
    gains: int  # for each band
    bands: int  # and one more for the tail
    spends: int
    regrids: int = 0

    @property
    def work(self) -> int:
        return self.gains * (self.bands + 1) * self.spends


WITHOUT_BANK = Resolution(48, 1, 128, 1, 1, 3), Resolution(96, 1, 1024, 3, 1), Resolution(192, 1, 4096, 5, 1)
WITH_BANK = Resolution(32, 9, 32, 1, 12, 3), Resolution(32, 17, 256, 2, 18), Resolution(64, 33, 1024, 3, 30)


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


def _covariance_range(net: Network) -> tuple[float, float]:
    """From the steady P with no losses, to that with no packets or else far into the tail."""

    def steady(recovered: int) -> float:
        sets = np.array([recovered])
        return steady_covariance(lambda P: next_traces(net, P[:, None, None], sets)[:, 0], net.plant.Q.item())

    low = steady(2**net.sensors - 1)
    alone = [steady(1 << i) for i in range(net.sensors)]
    worst = max(filter(math.isfinite, alone), default=low)
    return low, 1.001 * min(steady(0), REACH * worst)


def _menu(scenario: Scenario, store: Store, table: np.ndarray, size: Resolution, seed: int) -> Menu:
    net, gain = network(scenario), known_gains(scenario, size.gains, seed)
    known, configurations = belief(scenario, gain), all_configurations(net, "optimal")[None]
    cost = np.tile(table / table.max(), (len(gain), 1))

    def outcomes(spend: np.ndarray) -> np.ndarray:
        problem = Problem(known, np.ones((len(gain), 1, 1)), cost, spend)
        configuration, power, _ = solve_globally(net, problem, configurations)
        return exact_recovery(net, decision_losses(net, known, configuration, power), configuration)

    # Where the gains never vary, nothing averages out the gaps between spends; but more cost little.
    spends = size.spends * (8 if len(gain) == 1 else 1)
    return measure_menu(outcomes, table, store, (len(gain), spends))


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


def _refine(
    scenario: Scenario,
    store: Store,
    size: Resolution,
    ends: tuple[float, float],
    last: tuple[Chain, Values] | None,
    advance: Advance,
) -> tuple[Chain, Values]:
    """One pass: measure the menus, then solve on a grid that follows the `last` solution's law."""
    net = network(scenario)
    if last is None:
        typical = np.array([1.5, 100]) * ends[0]
        bands = list(zip([0, 10 * ends[0]], next_traces(net, typical[:, None, None]), strict=True))
    else:
        bands = _bands(*last, size.bands)
    menus = []
    for index, (least, table) in enumerate(bands):
        menus.append((least, _menu(scenario, store, table, size, seed=size.gains + index)))
        advance(size.work / len(bands))

    for _ in range(1 + size.regrids):
        if last is None:
            grid = covariance_grid(*ends, size.covariances)
        else:
            grid = follow_law(last[0].grid, np.maximum(last[1].law.sum(axis=1), 0), size.covariances)
        chain = Chain(grid, next_traces(net, grid[:, None, None]), store, size.levels, menus)
        guess = last and Optimum.of(*last).at(chain.successor.T, chain.leftover[:, None, None])
        last = chain, chain.optimise(guess)
    assert last is not None
    return last


def solve_optimum(scenario: Scenario, store: Store) -> Optimum | None:
    """The least long-run mean P with power from `store`, or None if it seems to be unbounded.

    The scenario gives the plant and the network, and must have no `obstacle`.
    """
    ends = _covariance_range(network(scenario))
    if math.isinf(ends[0]):
        return None
    passes = WITH_BANK if store.saves else WITHOUT_BANK
    last, means = None, []
    with task("solving optimal", sum(size.work for size in passes)) as advance:
        for size in passes:
            chain, values = last = _refine(scenario, store, size, ends, last, advance)
            means.append(values.mean)
        if not values.bounded:
            return None
        error = _SAFETY * abs(means[-1] - means[-2]) + chain.sampling_error(values) + TOLERANCE * values.mean
    return Optimum.of(chain, values, error)
