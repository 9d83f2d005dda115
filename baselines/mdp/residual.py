"""How far a dynamic programme's mean may be from the true optimum, by the Bellman residual.

Take any relative values h, and let T be the exact Bellman operator: any P, any level, any decision. The
optimum is at least the mean of T h - h under the optimal policy, and at most its mean under the policy that
is greedy for h. On the grid and with the table's actions, T h - h equals the programme's mean g. So the
error is the size of the residual T h - h - g where the grid and the table do not reach.

The stationary law of the solution stands in for those of the two policies. A maximum over all states would
need no law, but says nothing when P is unbounded.
"""

from collections.abc import Callable

import numpy as np

from baselines.gains import BLOCKS, sampling_margin
from baselines.mdp.actions import ActionTable
from baselines.mdp.grid_mdp import GridMDP, Values, expectation
from baselines.mdp.grids import locate

# From points of the gains, with a cost table and a spend each, the chances under the best decisions.
Outcomes = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_STATES = 1024  # at which the one-step optimiser tries to beat the table
_SPEND_FACTORS = 1 + np.array([0, -0.3, -0.1, -0.03, -0.01, 0.01, 0.03, 0.1, 0.3])  # on the table's spend
_MARGIN = 2  # a concave function is nowhere further from its chord than twice its distance at the middle


def _middles(array: np.ndarray, axis: int = 0) -> np.ndarray:
    return (np.delete(array, 0, axis) + np.delete(array, -1, axis)) / 2


def _between_points(mdp: GridMDP, values: Values) -> float:
    """The mean size of the residual at the middle of each cell of P, plus that of the level."""
    total = 0.0
    for axis, states in enumerate([(_middles(mdp.grid), mdp.levels), (mdp.grid, _middles(mdp.levels))]):
        if all(map(len, states)):
            residual = mdp.backup(values, *states) - _middles(values.relative, axis) - values.mean
            total += float(np.sum(_middles(values.law, axis) * np.abs(residual)))
    return total


def _beyond_table(mdp: GridMDP, values: Values, actions: ActionTable, outcomes: Outcomes) -> float:
    """What the one-step optimiser gains on the table when it has a state's own costs, on average.

    States are drawn in proportion to their share of the mean, each with one point of the gains.
    """
    share = np.cumsum(values.law * mdp.grid[:, None])
    states = np.searchsorted(share, share[-1] * (np.arange(_STATES) + 0.5) / _STATES)
    drawn = np.column_stack([states, np.arange(_STATES) % len(actions.spend)])
    drawn, repeats = np.unique(drawn, axis=0, return_counts=True)
    (row, column), point = np.unravel_index(drawn[:, 0], values.law.shape), drawn[:, 1]
    level, cost = mdp.levels[column], mdp.cost(values)[..., row]
    cost = cost - cost[-1, -1]

    flows = [
        actions.part(each, len(actions.spend)).flow(level[[k]], mdp.leftover, cost[..., [k]])
        for k, each in enumerate(point)
    ]
    flow = np.concatenate(flows, axis=-1)
    from_table, spent = expectation(flow, cost)[:, 0], level - mdp.leftover @ flow[0].sum(axis=1)

    best = np.full(len(level), np.inf)
    for factor in _SPEND_FACTORS if mdp.store.saves else [1]:
        spend = np.clip(factor * spent, 0, level)
        cell, across = locate(mdp.leftover, level - spend)
        below, above = (cost[each, :, np.arange(len(level))] for each in (cell, cell + 1))
        table = below + across[:, None] * (above - below)
        chance = outcomes(point, table - table[:, -1:] + mdp.successor[row, -1:], spend)
        best = np.minimum(best, (chance * table).sum(axis=1))
    return float(share[-1] * np.average(np.abs(from_table - best) / mdp.grid[row], weights=repeats))


def _sampling(mdp: GridMDP, values: Values, points: int) -> float:
    """How far the mean may be off because the gains are a sample."""
    if points == 1:
        return 0.0
    cost = mdp.cost(values)
    means = [np.sum(values.law * expectation(mdp.greedy(cost, k, BLOCKS), cost)) for k in range(BLOCKS)]
    stake = values.law.sum(axis=1) @ (cost[:, 0] - cost[:, -1]).mean(axis=0)
    return sampling_margin(np.array(means), one_point=stake / points)


def solution_error(mdp: GridMDP, values: Values, actions: ActionTable, outcomes: Outcomes) -> float:
    """The error of `values.mean`, where `values` are optimal for an MDP with this one table of actions."""
    residual = _between_points(mdp, values) + _beyond_table(mdp, values, actions, outcomes)
    return _MARGIN * residual + _sampling(mdp, values, len(actions.spend))
