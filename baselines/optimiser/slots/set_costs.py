"""The cost of each set that a crew's sensors can make, without a table over the whole network's."""

from typing import NamedTuple

import numpy as np

from baselines.optimiser.order import node_ranks
from baselines.optimiser.problem import Problem
from baselines.optimiser.slots.crew import Crew
from baselines.optimiser.worth import white_rows
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

_FEE = 1e-10  # for a seat, as a share of the cost of recovering nothing


class SetCosts(NamedTuple):
    """The cost of each recovered set: a table, or if that is empty, what gives Tr(W P') for a few sensors.

    With white rows H, a set's rows X save Tr(S_XX^-1 G_XX), where S = H P H' + I and G = H P A' W A P H'.
    """

    table: np.ndarray  # (states, 2^M or 0)
    first: np.ndarray  # (sensors + 1,) sensor i has the rows first[i] to first[i + 1] - 1
    gram: np.ndarray  # (states, 2, rows, rows) S and G
    unobserved: np.ndarray  # (states,) the cost of recovering nothing
    fee: np.ndarray  # (states, transmitters) so that a tie goes to fewer holders, and then by `node_ranks`


def build_set_costs(net: Network, problem: Problem) -> SetCosts:
    plant, prior, count = net.plant, problem.covariance, len(problem.spend)
    fee = _FEE * np.sqrt(1 + node_ranks(net, problem.belief, prior) / net.transmitters)
    if problem.cost.ndim == 2:
        return SetCosts(problem.cost, plant.outputs.first, np.empty((count, 2, 0, 0)), np.empty(count), fee)
    rows, weight = white_rows(plant, prior), plant.A.T @ problem.cost @ plant.A
    cross = rows @ prior
    innovation = cross @ rows.swapaxes(1, 2) + np.eye(len(plant.C))
    gram = np.stack([innovation, cross @ weight @ cross.swapaxes(1, 2)], axis=1)
    unobserved = (weight * prior + problem.cost * plant.Q).sum(axis=(1, 2))
    return SetCosts(np.empty((count, 0)), plant.outputs.first, gram, unobserved, fee)


@inlined
def _condition(given: np.ndarray, p: int, rows: int, out: np.ndarray) -> float:
    """Put in `out` the later rows of S and G once row p is known, and return what that row saves."""
    inverse, stake = 1 / given[0, p, p], given[1, p, p]
    for a in range(p + 1, rows):
        along = given[0, a, p] * inverse
        for b in range(p + 1, a + 1):
            across = given[0, b, p] * inverse
            out[0, a, b] = given[0, a, b] - along * given[0, b, p]
            out[1, a, b] = given[1, a, b] - along * given[1, b, p] - across * (given[1, a, p] - along * stake)
    return stake * inverse


@compiled
def tabulate(costs: SetCosts, s: int, crew: Crew) -> float:
    """Fill `crew.cost`, and return that of recovering all its sensors."""
    sensors, rows, fee = crew.size[0], 0, 0.0
    for j in range(crew.size[1]):
        fee += costs.fee[s, crew.node[j]]
    if costs.table.shape[1]:
        for x in range(1 << sensors):
            mask = 0
            for i in range(sensors):
                mask |= (x >> i & 1) << crew.node[i]
            crew.cost[x] = costs.table[s, mask] + fee * abs(costs.table[s, 0])
        return crew.cost[(1 << sensors) - 1]

    for i in range(sensors):
        for row in range(costs.first[crew.node[i]], costs.first[crew.node[i] + 1]):
            crew.row[rows], rows = row, rows + 1
    for a in span(0, rows):
        for b in span(0, a + 1):
            crew.gram[0, 0, a, b] = costs.gram[s, 0, crew.row[a], crew.row[b]]
            crew.gram[0, 1, a, b] = costs.gram[s, 1, crew.row[a], crew.row[b]]
    crew.cost[0], start = costs.unobserved[s] * (1 + fee), 0
    for i in range(sensors):  # add sensor i to each set of earlier ones
        stop = start + costs.first[crew.node[i] + 1] - costs.first[crew.node[i]]
        for x in range(1 << i):
            grown, cost = x | 1 << i, crew.cost[x]
            for p in range(start, stop):
                cost -= _condition(crew.gram[x if p == start else grown], p, rows, crew.gram[grown])
            crew.cost[grown] = cost
        start = stop
    return crew.cost[(1 << sensors) - 1]
