"""The long-run optimum for a scalar plant under independent fading, by average-cost policy iteration.

The state is P and the bank's level, each on a grid, and the gains are integrated over Sobol points.
For each point and spend, the one-step optimiser supplies the best decision under a few cost tables
that span the grid; each state then takes the best of those. The policy itself uses no such short cut:
it optimises its own cost table at every step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.gains import is_independent, known_gains
from baselines.optimiser.joint import all_configurations, count_starts, is_small, solve_globally
from baselines.optimiser.objective import Problem
from baselines.schedulers.planner import Planner
from relay_gym.errors import UnsupportedError
from relay_gym.expectation import decision_losses, exact_recovery, next_traces
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, network
from relay_gym.model.power import refill_law
from relay_gym.runtime.jit import entry
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario import Scenario
from relay_gym.state import States

MAX_STARTS = 2000
MAX_STARTS_WITH_BANK = 200


class Resolution(NamedTuple):
    covariances: int
    levels: int
    gains: int
    tables: int
    reach: float  # the largest P over Q


COARSE, FINE = Resolution(32, 17, 512, 3, 1e5), Resolution(64, 33, 2048, 5, 1e6)


class ValueTable(NamedTuple):
    mean: float  # long-run Tr P
    covariance: np.ndarray  # (covariances,) grid
    leftover: np.ndarray  # (points,) grid of what a step leaves in the bank
    cost: np.ndarray  # (covariances, points) P' plus the relative value of going on from there

    def at(self, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """Bilinear inside the grid; beyond the largest P, in proportion to P."""
        (i, u), (j, v) = _locate(self.covariance, covariance), _locate(self.leftover, leftover)
        below, above = ((1 - v) * self.cost[row, j] + v * self.cost[row, j + 1] for row in (i, i + 1))
        return ((1 - u) * below + u * above) * np.maximum(covariance / self.covariance[-1], 1)


def _locate(grid: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each x, and how far across it x lies."""
    position = np.interp(x, grid, np.arange(len(grid)))
    cell = np.minimum(position.astype(int), len(grid) - 2)
    return cell, position - cell


def _spread(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Linear interpolation as weights, (..., len(grid))."""
    position = np.interp(x, grid, np.arange(len(grid)))
    return np.maximum(1 - np.abs(position[..., None] - np.arange(len(grid))), 0)


def _refilled(net: Network, budget: float, levels: np.ndarray, leftover: np.ndarray) -> np.ndarray:
    """The law of the next level on its grid, (..., levels)."""
    amounts, chances = refill_law(net.supply, budget)
    return sum(
        chance * _spread(levels, leftover + amount) for amount, chance in zip(amounts, chances, strict=True)
    )  # type: ignore[return-value]


def _candidates(scenario: Scenario, gain: np.ndarray, spends: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """Recovery probabilities of the best decisions, (spends, tables, sets, gains)."""
    net, known, count = network(scenario), belief(scenario, gain), len(gain)
    configurations = all_configurations(net, "optimal")[None]
    result = np.empty((len(spends), *tables.shape, count))
    for j, k in np.ndindex(result.shape[:2]):
        problem = Problem(
            known, np.ones((count, 1, 1)), np.tile(tables[k], (count, 1)), np.full(count, spends[j])
        )
        configuration, power, _ = solve_globally(net, problem, configurations)
        loss = decision_losses(net, known, configuration, power)
        result[j, k] = exact_recovery(net, loss, configuration).T
    return result


@entry
def _improve(candidates: np.ndarray, cost: np.ndarray, flow: np.ndarray) -> None:
    """Fill flow[P, level, spend, set], the chance of that spend and set under the greedy policy."""
    _, tables, sets, gains = candidates.shape
    best, total, choice = np.empty(gains), np.empty(gains), np.zeros(gains, np.int64)
    for i in range(len(cost)):
        for level in range(cost.shape[1]):
            best[:] = math.inf
            for option in range((level + 1) * tables):
                spend, table = divmod(option, tables)
                total[:] = 0.0
                for s in range(sets):
                    chance, weight = candidates[spend, table, s], cost[i, level, spend, s]
                    for g in range(gains):
                        total[g] += weight * chance[g]
                for g in range(gains):
                    choice[g] = option if total[g] < best[g] else choice[g]
                    best[g] = min(best[g], total[g])
            for g in range(gains):
                spend, table = divmod(choice[g], tables)
                for s in range(sets):
                    flow[i, level, spend, s] += candidates[spend, table, s, g] / gains


def _greedy_flow(candidates: np.ndarray, cost: np.ndarray) -> np.ndarray:
    flow, cost = np.zeros(cost.shape), np.ascontiguousarray(cost)
    in_parallel(lambda a, b: _improve(candidates, cost[a:b], flow[a:b]), len(cost), 1)
    return flow


def _solve(scenario: Scenario, resolution: Resolution, guess: ValueTable | None) -> ValueTable:
    net, budget = network(scenario), scenario.power_budget
    a, q = abs(net.plant.A.item()), net.plant.Q.item()
    reach = min(resolution.reach, 1.001 / (1 - a * a)) if a < 1 else resolution.reach
    # Without a bank there is one level, and the time goes into more covariances and gains.
    more = 1 if scenario.bank else 8
    grid = q * reach ** np.linspace(0, 1, resolution.covariances * min(more, 4)) ** 2
    levels = (
        net.supply.capacity * np.linspace(0, 1, resolution.levels) ** 1.5
        if scenario.bank
        else np.array([budget])
    )
    successor = next_traces(net, grid[:, None, None])
    onto_grid = _spread(grid, successor)
    onto_levels = _refilled(net, budget, levels, np.maximum(levels[:, None] - levels, 0))

    tables = next_traces(
        net, q * np.geomspace(min(reach, 1.3), min(reach, 40), resolution.tables)[:, None, None]
    )
    tables = tables if guess is None else guess.at(tables, guess.leftover[-1:] / 2)
    candidates = _candidates(
        scenario, known_gains(scenario, resolution.gains * more, resolution.gains), levels, tables
    )

    relative = (
        np.zeros((len(grid), len(levels)))
        if guess is None
        else guess.at(grid[:, None], np.maximum(levels - budget, 0))
    )
    mean, size = math.inf, relative.size
    for _ in range(50):
        ahead = np.einsum("isp,pm,bjm->ibjs", onto_grid, relative, onto_levels, optimize=True)
        flow = _greedy_flow(candidates, ahead + successor[:, None, None, :])
        moves = np.einsum("ibjs,isp,bjm->ibpm", flow, onto_grid, onto_levels, optimize=True).reshape(
            size, size
        )
        # relative + mean = step cost + moves @ relative, with the mean in the place of relative[0] = 0.
        # A trace of leakage keeps that solvable when an empty budget leaves the levels unconnected.
        system = np.eye(size) - (1 - 1e-10) * moves
        system[:, 0] = 1
        solution = np.linalg.solve(system, np.einsum("ibjs,is->ib", flow, successor).ravel())
        previous, mean, solution[0] = mean, float(solution[0]), 0
        relative = solution.reshape(relative.shape)
        if abs(previous - mean) < 1e-7 * mean:
            break
    leftover = np.linspace(0, net.supply.capacity if scenario.bank else 1, 201)
    return ValueTable(
        mean, grid, leftover, grid[:, None] + relative @ _refilled(net, budget, levels, leftover).T
    )


@functools.lru_cache(maxsize=8)
def _solve_twice(scenario: Scenario) -> tuple[ValueTable, float]:
    coarse = _solve(scenario, COARSE, None)
    fine = _solve(scenario, FINE, coarse)
    return fine, abs(fine.mean - coarse.mean)


class Optimal(Planner):
    """The policy with the least long-run mean Tr P, at the scenario's own budget.

    `value` is that mean, and `error` is how far it moved when every grid was refined.
    """

    def __init__(self, scenario: Scenario) -> None:
        net, instead = network(scenario), "see baselines.lower_bound"
        if net.states != 1 or not is_independent(scenario) or net.plant.Q.item() == 0:
            raise UnsupportedError(
                f"optimal needs a scalar plant with Q > 0 and fading that is independent in time; {instead}"
            )
        limit = MAX_STARTS_WITH_BANK if scenario.bank else MAX_STARTS
        if not is_small(net) or count_starts(net) > limit:
            raise UnsupportedError(
                f"optimal has a limit of {limit} for configurations times (2^transmitters - 1); {instead}"
            )
        super().__init__(scenario)

    @functools.cached_property
    def _solution(self) -> tuple[ValueTable, float]:
        table, error = _solve_twice(self.scenario.model_copy(update={"name": "", "horizon": 1}))
        if not error < 0.1 * table.mean:
            raise UnsupportedError(
                "the optimal mean does not settle as the grid grows, so it may be unbounded; "
                "raise power_budget"
            )
        return table, error

    @property
    def value(self) -> float:
        return self._solution[0].mean

    @property
    def error(self) -> float:
        return self._solution[1]

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        return self._solution[0].at(covariance[:, None, :, 0, 0], leftover[:, :, None])
