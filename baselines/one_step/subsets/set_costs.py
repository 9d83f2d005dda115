"""The cost of each set of scheduled sensors that may be recovered, with no table over the whole network."""

from typing import NamedTuple

import numpy as np

from baselines.one_step.problem import CostTable, Problem, Savings
from baselines.one_step.ranks import node_ranks
from baselines.one_step.subsets.scheduled_set import ScheduledSet, first_rows
from baselines.one_step.xor.information import LEAST_NOISE
from relay_gym.model.estimators.whitening import whitened_rows
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

_TIE_BREAK = 1e-10  # the cost of a slot, as a share of the cost of recovering nothing


class SetCosts(NamedTuple):
    """The cost of each recovered set: a table, or if that is empty, what gives Tr(W P') for a few sensors.

    With white rows H, a set's rows X save Tr(S_XX^-1 G_XX), where S = H P H' + I and G = H P A' W A P H'.
    For `Savings`, S is I and G is diagonal.
    """

    table: np.ndarray  # (states, 2^M or 0)
    first: np.ndarray  # (sensors + 1,) sensor i has the rows first[i] to first[i + 1] - 1
    gram: np.ndarray  # (states, 2, rows, rows) S and G
    unobserved: np.ndarray  # (states,) the cost of recovering nothing
    tie_break: (
        np.ndarray
    )  # (states, transmitters) so that a tie goes to fewer nodes, and then by `node_ranks`


def build_set_costs(net: Network, problem: Problem) -> SetCosts:
    first, prior, count = first_rows(net), problem.covariance, len(problem.spend)
    tie_break = _TIE_BREAK * np.sqrt(1 + node_ranks(net, problem.belief, prior) / net.transmitters)
    if isinstance(problem.cost, CostTable):
        return SetCosts(problem.cost.table, first, np.empty((count, 2, 0, 0)), np.empty(count), tie_break)
    if isinstance(problem.cost, Savings):
        lost, recovered = np.moveaxis(problem.cost.ends, 2, 0)
        gram = np.stack([np.ones(lost.shape), lost - recovered], axis=1)[..., None] * np.eye(net.sensors)
        return SetCosts(np.empty((count, 0)), first, np.ascontiguousarray(gram), lost.sum(axis=1), tie_break)
    plant = net.plant
    rows, weight = whitened_rows(plant, prior, LEAST_NOISE), plant.A.T @ problem.cost.weight @ plant.A
    cross = rows @ prior
    innovation = cross @ rows.swapaxes(1, 2) + np.eye(len(plant.C))
    gram = np.stack([innovation, cross @ weight @ cross.swapaxes(1, 2)], axis=1)
    unobserved = (weight * prior + problem.cost.weight * plant.Q).sum(axis=(1, 2))
    return SetCosts(np.empty((count, 0)), first, gram, unobserved, tie_break)


@inlined
def _condition(given: np.ndarray, p: int, rows: int, out: np.ndarray) -> float:
    """Put in `out` the later rows of S and G once row p is known, and return what that row saves."""
    inverse, saving = 1 / given[0, p, p], given[1, p, p]
    for a in range(p + 1, rows):
        along = given[0, a, p] * inverse
        for b in range(p + 1, a + 1):
            across = given[0, b, p] * inverse
            out[0, a, b] = given[0, a, b] - along * given[0, b, p]
            out[1, a, b] = (
                given[1, a, b] - along * given[1, b, p] - across * (given[1, a, p] - along * saving)
            )
    return saving * inverse


@compiled
def tabulate(costs: SetCosts, s: int, subset: ScheduledSet) -> float:
    """Fill `subset.cost`, and return that of recovering all its sensors."""
    sensors, rows, tie_break = subset.size[0], 0, 0.0
    for j in range(subset.size[1]):
        tie_break += costs.tie_break[s, subset.node[j]]
    if costs.table.shape[1]:
        for x in range(1 << sensors):
            mask = 0
            for i in range(sensors):
                mask |= (x >> i & 1) << subset.node[i]
            subset.cost[x] = costs.table[s, mask] + tie_break * abs(costs.table[s, 0])
        return subset.cost[(1 << sensors) - 1]

    for i in range(sensors):
        for row in range(costs.first[subset.node[i]], costs.first[subset.node[i] + 1]):
            subset.row[rows], rows = row, rows + 1
    for a in span(0, rows):
        for b in span(0, a + 1):
            subset.gram[0, 0, a, b] = costs.gram[s, 0, subset.row[a], subset.row[b]]
            subset.gram[0, 1, a, b] = costs.gram[s, 1, subset.row[a], subset.row[b]]
    subset.cost[0], start = costs.unobserved[s] * (1 + tie_break), 0
    for i in range(sensors):  # add sensor i to each set of earlier ones
        stop = start + costs.first[subset.node[i] + 1] - costs.first[subset.node[i]]
        for x in range(1 << i):
            grown, cost = x | 1 << i, subset.cost[x]
            for p in range(start, stop):
                cost -= _condition(subset.gram[x if p == start else grown], p, rows, subset.gram[grown])
            subset.cost[grown] = cost
        start = stop
    return subset.cost[(1 << sensors) - 1]
