"""Direct search, which needs no derivatives: a grid that is even in amplitude, and then compass search.

It serves any function of the powers, such as a planner's value of what they leave in the stores.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.one_step.power.breakpoints import is_steep
from baselines.one_step.power.levels import threshold_levels
from baselines.one_step.problem import MINIMUM_SHARE, Problem
from relay_gym.model.network import Network

Value = Callable[[np.ndarray], np.ndarray]  # from (states, points, ...) powers to (states, points) costs

# The steps of a bank's grid of spends, and how often they are halved around the best. Under a steep curve
# the cost is a sawtooth in the spend, with a tooth for each link that it affords.
_GENTLE_GRID, _STEEP_GRID = (6, 3), (20, 5)
_MOST_LEVELS = 9  # of one node, in a grid over all
_LINE = np.linspace(0, 1, 9) ** 2  # shares of a node's most, for a scan along it


class Effort(NamedTuple):
    points: int  # of the grid, at most
    starts: int  # the best points of the grid that differ in who transmits
    halvings: np.ndarray  # for each round of the compass search, how often the grid's step is halved


def best_total(net: Network, problem: Problem, value: Value) -> np.ndarray:
    """The (states, 1) spends from one store with the least `value`."""
    steps, halvings = _STEEP_GRID if is_steep(problem.belief.curves) else _GENTLE_GRID
    most = np.minimum(problem.spend, problem.cap.sum(axis=1))[:, None]
    tried = np.tile(np.linspace(0, 1, steps + 1), (len(most), 1))
    if net.limits.slotted:
        tried[:, 0] = MINIMUM_SHARE**0.5
    values = value(most * tried**2)

    def best() -> np.ndarray:
        return np.take_along_axis(tried, values.argmin(axis=1)[:, None], axis=1)

    for halving in range(1, halvings + 1):
        near = np.clip(best() + np.array([-1, 1]) / (steps * 2**halving), 0, 1)
        tried, values = np.hstack([tried, near]), np.hstack([values, value(most * near**2)])
    return most * best() ** 2


def _grid(net: Network, size: int) -> tuple[np.ndarray, float]:
    """(points, transmitters) shares that are even in amplitude and fit the slots, and their step."""
    levels = min(int(size ** (1 / net.transmitters) + 1e-9), _MOST_LEVELS)
    points = np.array(list(itertools.product(np.linspace(0, 1, levels) ** 2, repeat=net.transmitters)))
    if net.limits.slotted:
        sets = itertools.combinations(range(net.transmitters), net.limits.slots)
        scheduled = [np.isin(np.arange(net.transmitters), each) for each in sets]
        points = np.unique(np.vstack([np.maximum(points, MINIMUM_SHARE) * on for on in scheduled]), axis=0)
    return points, 1 / (levels - 1)


def best_powers(net: Network, problem: Problem, value: Value, effort: Effort) -> np.ndarray:
    """The (states, transmitters) powers with the least `value`, each within its own limit.

    1. Try a grid over all the nodes, and keep its best points that differ in who transmits.
    2. Scan along each node's power in turn; under a steep curve, at its links' breakpoints too.
    3. Step each node up and down, alone and against each other node, in ever smaller steps.
    """
    size, most = net.transmitters, problem.most[:, None]
    shares, step = _grid(net, effort.points)
    costs, rows = value(most * shares), np.arange(len(most))[:, None]
    transmitting = ((shares > MINIMUM_SHARE) + 2 * (shares > 0)) @ 4 ** np.arange(size)
    left, starts = costs.copy(), []
    for _ in range(effort.starts):
        starts.append(left.argmin(axis=1))
        left[transmitting == transmitting[starts[-1], None]] = np.inf
    chosen = np.column_stack(starts)
    power, cost = most * shares[chosen], costs[rows, chosen]
    scheduled = (shares[chosen] > 0) | (not net.limits.slotted)
    ceiling = (most * scheduled)[:, :, None]
    floor = MINIMUM_SHARE * ceiling * net.limits.slotted

    def move(tried: np.ndarray) -> None:
        """Move each point to the best of its (states, starts, tries, transmitters), if that is better."""
        tried = np.clip(tried, floor, ceiling)
        found = value(tried.reshape(len(tried), -1, size)).reshape(tried.shape[:3])
        where = *np.indices(cost.shape), found.argmin(axis=2)
        better = found[where] < cost
        power[better], cost[better] = tried[where][better], found[where][better]

    line, steep = most * _LINE[:, None], is_steep(problem.belief.curves)
    if steep:
        line = np.hstack([line, threshold_levels(net, problem)])
    for node in list(range(size)) * (2 if steep else 1):
        move(np.where(np.arange(size) == node, line[:, None], power[:, :, None]))

    unit = np.eye(size)
    pairs = (unit[i] - unit[j] for i, j in itertools.permutations(range(size), 2))
    directions = np.vstack([unit, -unit, *pairs])
    for halving in effort.halvings:
        for tried in (directions, directions[: 2 * size]):
            amplitude = np.sqrt(power[:, :, None]) + step / 2**halving * tried * np.sqrt(ceiling)
            move(np.maximum(amplitude, 0) ** 2)
    return power[rows[:, 0], cost.argmin(axis=1)]
