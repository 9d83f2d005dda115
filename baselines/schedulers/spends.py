"""A planner's search for how much to spend from a bank, or from each of a few batteries."""

import itertools
from collections.abc import Callable

import numpy as np

from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.menu import threshold_levels
from baselines.optimiser.problem import LEAST_SHARE, Problem
from relay_gym.model.network import Network

Value = Callable[[np.ndarray], np.ndarray]

# The steps of a bank's grid of spends, and how often they are halved around the best. Under a steep curve
# the cost is a sawtooth in the spend, with a tooth for each link that it affords.
_GENTLE_GRID, _STEEP_GRID = (6, 3), (20, 5)

MAX_BATTERIES = 5  # in a search over all their spends at once
_LATTICE_POINTS, _MOST_LEVELS = 256, 9  # in all, and for one battery
_STARTS = 2  # the best points of the lattice that differ in who transmits
_HALVINGS = 5
_LINE = np.linspace(0, 1, 9) ** 2  # shares of a battery, for a scan along it


def best_total(net: Network, problem: Problem, value: Value) -> np.ndarray:
    """The (states, 1) spends from one store with the least `value`, which maps (states, spends) to costs.

    The search is on a grid that is even in amplitude, whose step is then halved around the best point.
    """
    steps, halvings = _STEEP_GRID if landmarks(problem.belief.curves).steep else _GENTLE_GRID
    most = np.minimum(problem.spend, problem.cap.sum(axis=1))[:, None]
    tried = np.tile(np.linspace(0, 1, steps + 1), (len(most), 1))
    if net.limits.slotted:
        tried[:, 0] = LEAST_SHARE**0.5
    values = value(most * tried**2)

    def best() -> np.ndarray:
        return np.take_along_axis(tried, values.argmin(axis=1)[:, None], axis=1)

    for halving in range(1, halvings + 1):
        near = np.clip(best() + np.array([-1, 1]) / (steps * 2**halving), 0, 1)
        tried, values = np.hstack([tried, near]), np.hstack([values, value(most * near**2)])
    return most * best() ** 2


def _lattice(net: Network) -> tuple[np.ndarray, float]:
    """(points, transmitters) shares that are even in amplitude and fit the slots, and their step."""
    levels = min(int(_LATTICE_POINTS ** (1 / net.transmitters) + 1e-9), _MOST_LEVELS)
    points = np.array(list(itertools.product(np.linspace(0, 1, levels) ** 2, repeat=net.transmitters)))
    if not net.limits.slotted:
        return points, 1 / (levels - 1)
    holders = itertools.combinations(range(net.transmitters), net.limits.slots)
    crews = [np.isin(np.arange(net.transmitters), each) for each in holders]
    return np.unique(np.vstack([np.maximum(points, LEAST_SHARE) * crew for crew in crews]), axis=0), 1 / (
        levels - 1
    )


class _Climb:
    """A few points for each state, (states, starts, transmitters), which move to better ones."""

    def __init__(self, value: Value, power: np.ndarray, cost: np.ndarray) -> None:
        self._value, self.power, self.cost = value, power, cost

    def offer(self, power: np.ndarray) -> None:
        """Move each point to the best of its (states, starts, tries, transmitters), if that is better."""
        cost = self._value(power.reshape(len(power), -1, power.shape[3])).reshape(power.shape[:3])
        where = *np.indices(self.cost.shape), cost.argmin(axis=2)
        better = cost[where] < self.cost
        self.power[better], self.cost[better] = power[where][better], cost[where][better]


def best_powers(net: Network, problem: Problem, value: Value) -> np.ndarray:
    """The (states, transmitters) powers with the least `value`, where each node has a battery.

    `value` maps (states, spends, transmitters) powers to (states, spends) costs, and may be any function.

    1. Try a lattice over all the batteries, and keep its best points that differ in who transmits.
    2. Scan along each battery in turn; under a steep curve, at its links' thresholds too.
    3. Step each node up and down, alone and against each other node, in ever smaller steps.
    """
    size, most = net.transmitters, problem.most[:, None]
    shares, step = _lattice(net)
    costs, rows = value(most * shares), np.arange(len(most))[:, None]
    transmitting = ((shares > LEAST_SHARE) + 2 * (shares > 0)) @ 4 ** np.arange(size)
    left, starts = costs.copy(), []
    for _ in range(_STARTS):
        starts.append(left.argmin(axis=1))
        left[transmitting == transmitting[starts[-1], None]] = np.inf
    chosen = np.column_stack(starts)
    climb = _Climb(value, most * shares[chosen], costs[rows, chosen])

    holding = (shares[chosen] > 0) | (not net.limits.slotted)
    ceiling = (most * holding)[:, :, None]
    floor = LEAST_SHARE * ceiling * net.limits.slotted
    line, marks = most * _LINE[:, None], landmarks(problem.belief.curves)
    if marks.steep:
        line = np.hstack([line, threshold_levels(net, problem, marks)])
    for node in list(range(size)) * (2 if marks.steep else 1):
        along = np.where(np.arange(size) == node, line[:, None], climb.power[:, :, None])
        climb.offer(np.clip(along, floor, ceiling))

    unit = np.eye(size)
    directions = np.vstack(
        [unit, -unit, *(unit[i] - unit[j] for i, j in itertools.permutations(range(size), 2))]
    )
    for halving in range(1, _HALVINGS + 1):
        for tried in (directions, directions[: 2 * size]):
            amplitude = np.sqrt(climb.power[:, :, None]) + step / 2**halving * tried * np.sqrt(ceiling)
            climb.offer(np.clip(np.maximum(amplitude, 0) ** 2, floor, ceiling))
    return climb.power[rows[:, 0], climb.cost.argmin(axis=1)]
