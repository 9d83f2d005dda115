"""A finite table of actions for an MDP: at each point of the gains, a spend and the outcomes' chances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.mdp.store import Store
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel


@dataclass(frozen=True, eq=False)
class ActionTable:
    """The decisions that were best for some cost tables. Any state may take any of them."""

    spend: np.ndarray  # (gains, tables, spends), rising; from 0 if there are several
    chance: np.ndarray  # (gains, tables, spends, outcomes)

    def part(self, index: int, parts: int) -> "ActionTable":
        """One of several equal runs of the gains; a table with too few is not split."""
        size = len(self.spend) // parts
        rows = slice(index * size, (index + 1) * size) if size else slice(None)
        return ActionTable(self.spend[rows], self.chance[rows])

    def flow(self, levels: np.ndarray, leftover: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """The chance of each leftover and outcome, when every state takes its cheapest affordable action.

        `cost` is (leftovers, outcomes, covariances), and the result has the levels as an axis before those.
        """
        flow, cost = np.zeros((len(levels), *cost.shape)), np.ascontiguousarray(cost)

        def work(start: int, stop: int) -> None:
            _choose(self.spend, self.chance, levels[start:stop], leftover, cost, flow[start:stop])

        in_parallel(work, len(levels), 1)
        return flow / len(self.spend)


def tabulate_actions(
    outcomes: Callable[[np.ndarray], np.ndarray], tables: np.ndarray, store: Store, gains: int, count: int
) -> ActionTable:
    """A table with `count` spends, or with one if the store cannot save.

    `outcomes` takes a spend for each point of the gains and each of the (tables, outcomes) cost `tables`, in
    one flat array, and returns the chances under each best decision. A third of the spends are a grid. Each
    of the others halves the gap in which the cost falls most, so that they close in on the thresholds of a
    steep reception curve.
    """
    if gains == 1:  # nothing averages out the gaps between spends, but more of them cost little
        count *= 8
    grid = store.spaced(0 if store.saves else store.capacity, store.capacity, count // 3 + 1)
    spend = np.tile(grid, (gains * len(tables), 1))
    chance = np.stack([outcomes(column.copy()) for column in spend.T], axis=1)
    excess, rows = np.tile(tables - tables.min(axis=1, keepdims=True), (gains, 1)), np.arange(len(spend))
    while store.saves and spend.shape[1] < count:
        # The root gives weight to the last few losses, for which a large P pays much.
        fall = np.abs(np.diff(np.sqrt(np.maximum(np.einsum("rks,rs->rk", chance, excess), 0)), axis=1))
        width = np.diff(np.log(spend + store.mean_refill / 2), axis=1)
        gap = (fall * width).argmax(axis=1)
        middle = (spend[rows, gap] + spend[rows, gap + 1]) / 2
        spend = np.column_stack([spend, middle])
        chance = np.concatenate([chance, outcomes(middle)[:, None]], axis=1)
        order = np.argsort(spend, axis=1, kind="stable")
        spend, chance = spend[rows[:, None], order], chance[rows[:, None], order]
    shape = gains, len(tables), spend.shape[1]
    return ActionTable(
        np.ascontiguousarray(spend).reshape(shape), np.ascontiguousarray(chance).reshape(*shape, -1)
    )


@compiled
def _affordable(
    spend: np.ndarray,
    chance: np.ndarray,
    level: float,
    leftover: np.ndarray,
    cell: np.ndarray,
    weight: np.ndarray,
) -> int:
    """Count the actions that `level` affords. Each gets its `cell` of leftovers, and the `weight` of each
    outcome at both ends of that cell. The first that costs too much is cut back to the level."""
    j = len(leftover) - 2
    for k in range(len(spend)):
        left, short = max(level - spend[k], 0.0), 0.0
        if k > 0 and spend[k] > level:
            short = (spend[k] - level) / (spend[k] - spend[k - 1])
        while j > 0 and leftover[j] > left:
            j -= 1
        cell[k], across = j, (left - leftover[j]) / (leftover[j + 1] - leftover[j])
        for s in range(chance.shape[1]):
            p = chance[k, s] + short * (chance[max(k - 1, 0), s] - chance[k, s])
            weight[k, 0, s], weight[k, 1, s] = p * (1 - across), p * across
        if spend[k] >= level:
            return k + 1
    return len(spend)


@entry
def _choose(
    spend: np.ndarray,
    chance: np.ndarray,
    levels: np.ndarray,
    leftover: np.ndarray,
    cost: np.ndarray,
    flow: np.ndarray,
) -> None:
    """Add to `flow` each point of the gains' cheapest action, for every level and covariance."""
    _, outcomes, size = cost.shape
    cell, weight = np.zeros(spend[0].size, np.int64), np.zeros((spend[0].size, 2, outcomes))
    best, total, choice = np.empty(size), np.empty(size), np.zeros(size, np.int64)
    for b in range(len(levels)):
        for g in range(len(spend)):
            best[:], count = np.inf, 0
            for t in range(spend.shape[1]):
                count += _affordable(
                    spend[g, t], chance[g, t], levels[b], leftover, cell[count:], weight[count:]
                )
            for k in range(count):
                j = cell[k]
                total[:] = 0.0
                for s in range(outcomes):
                    lower, upper = weight[k, 0, s], weight[k, 1, s]
                    for i in span(0, size):
                        total[i] += lower * cost[j, s, i] + upper * cost[j + 1, s, i]
                for i in span(0, size):
                    choice[i] = k if total[i] < best[i] else choice[i]
                    best[i] = min(best[i], total[i])
            for i in range(size):
                k = choice[i]
                for s in range(outcomes):
                    flow[b, cell[k], s, i] += weight[k, 0, s]
                    flow[b, cell[k] + 1, s, i] += weight[k, 1, s]
