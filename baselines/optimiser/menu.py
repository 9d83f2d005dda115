"""A few levels of power for each transmitter, and the best of them when the objective is linear.

With the sensitivity to each link held fixed, each transmitter's power is a problem of its own at a
common price. Solving those on a grid switches nodes on and off, which a local descent cannot do.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.landmarks import Landmarks
from baselines.optimiser.problem import Problem
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel

_EVEN_LEVELS, _MOST_SHARES = 32, 12  # under a gentle curve: even in amplitude, up to so many equal shares
_STOPS_PER_LINK = 24  # under a steep one
_PRICE_RANGE, _HALVINGS = 1e-9, 11  # of the search for the price, on a log scale
_ROUND_OFF = 1e-9  # relative; levels that add up to the spend are affordable, and equal costs are equal
_DEAREST = 1e200
FREE = -1


class Menu(NamedTuple):
    """Level 0 is no power, or for the holder of a slot the least."""

    power: np.ndarray  # (states, levels, transmitters), ascending
    loss: np.ndarray  # (states, levels, links)
    sender: np.ndarray  # (links,)

    def powers(self, level: np.ndarray) -> np.ndarray:
        """(states, transmitters) powers at each transmitter's level."""
        return np.take_along_axis(self.power, level[:, None], axis=1)[:, 0]

    def losses(self, level: np.ndarray) -> np.ndarray:
        """(states, links) losses at each transmitter's level."""
        return np.take_along_axis(self.loss, level[:, None, self.sender], axis=1)[:, 0]


def threshold_levels(net: Network, problem: Problem, marks: Landmarks) -> np.ndarray:
    """Nothing, the powers that put one of a transmitter's links on a landmark, and the most it may have."""
    belief, sender = problem.belief, net.links.sender
    counts = np.isfinite(marks.stop).sum(axis=1, keepdims=True)
    spread = np.linspace(0, 1, min(_STOPS_PER_LINK, marks.stop.shape[1]))
    stops = np.take_along_axis(marks.stop, np.rint(spread * (counts - 1)).astype(int), axis=1)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        wanted = np.nan_to_num((stops[np.rint(belief.curve).astype(int)] / belief.scale[..., None]) ** 2)
    power = np.full((len(wanted), 2 + np.bincount(sender).max() * len(spread), net.transmitters), np.inf)
    power[:, 0] = 0
    for t in range(net.transmitters):
        own = wanted[:, sender == t].reshape(len(wanted), -1)
        power[:, 1 : 1 + own.shape[1], t] = np.sort(own, axis=1)
    return np.minimum(power, problem.most[:, None])


def entries_per_state(net: Network) -> int:
    """The most losses in a menu."""
    return len(net.links.sender) * max(
        _EVEN_LEVELS, 2 + np.bincount(net.links.sender).max() * _STOPS_PER_LINK
    )


def build_menu(net: Network, problem: Problem, marks: Landmarks) -> Menu:
    """The levels that suit the problem's curves."""
    if marks.steep:
        power = threshold_levels(net, problem, marks)
    else:
        top = np.minimum(problem.cap, problem.spend[:, None] * min(1, _MOST_SHARES / net.transmitters))
        power = top[:, None] * np.linspace(0, 1, _EVEN_LEVELS)[:, None] ** 2
    return menu_of(net, problem, power)


def menu_of(net: Network, problem: Problem, power: np.ndarray) -> Menu:
    """The menu of these (states, levels, transmitters) powers."""
    states, levels, size = power.shape
    each = problem.belief.take(np.repeat(np.arange(states), levels))
    loss = link_losses(each, net.links.sender, power.reshape(-1, size))
    return Menu(power, loss.reshape(states, levels, -1), net.links.sender)


@compiled
def _demand(
    power: np.ndarray, cost: np.ndarray, price: float, lowest: np.ndarray, chosen: np.ndarray
) -> float:
    """Choose each transmitter's best level at this price, and return the power that they take."""
    nodes, total = span(0, len(chosen)), 0.0
    lowest[:] = math.inf
    for level in range(len(power)):
        for t in nodes:
            paid = cost[level, t] + price * power[level, t]
            chosen[t] = level if paid < lowest[t] else chosen[t]
            lowest[t] = min(lowest[t], paid)
    for t in nodes:
        total += power[chosen[t], t]
    return total


@compiled
def _use_up(power: np.ndarray, cost: np.ndarray, spare: float, noise: float, chosen: np.ndarray) -> None:
    """Make the affordable change of level that saves most, as long as one saves more than `noise`."""
    for _ in range(len(chosen)):
        most, node, better = 0.0, -1, 0
        for level in range(len(power)):
            for t in range(len(chosen)):
                saving = cost[chosen[t], t] - cost[level, t]
                if saving > most + noise and power[level, t] - power[chosen[t], t] <= spare:
                    most, node, better = saving, t, level
        if node < 0:
            return
        spare -= power[better, node] - power[chosen[node], node]
        chosen[node] = better


@entry
def _choose_levels(
    menu: Menu, weight: np.ndarray, spend: np.ndarray, within: bool, level: np.ndarray, start: int, stop: int
) -> None:
    cost, lowest = np.empty(menu.power.shape[1:]), np.empty(level.shape[1])
    for s in range(start, stop):
        power, chosen, limit, worth = menu.power[s], level[s], spend[s] * (1 + _ROUND_OFF), 0.0
        for k in range(len(menu.sender)):
            worth += abs(weight[s, k])
        for row in range(len(cost)):
            for t in range(len(chosen)):
                cost[row, t] = 0.0 if chosen[t] == FREE or chosen[t] == row else math.inf
            for k in span(0, len(menu.sender)):
                cost[row, menu.sender[k]] += weight[s, k] * menu.loss[s, row, k]
        high = 2 * worth / limit if limit > 0 else 0.0  # the free nodes then want under half the spend
        low = high * _PRICE_RANGE
        while 0 < high < _DEAREST and _demand(power, cost, high, lowest, chosen) > limit:
            low, high = high, high / _PRICE_RANGE
        for _ in range(_HALVINGS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (
                (middle, high) if _demand(power, cost, middle, lowest, chosen) > limit else (low, middle)
            )
        taken = _demand(power, cost, high if within else low, lowest, chosen)
        if within:
            _use_up(power, cost, limit - taken, _ROUND_OFF * worth, chosen)


def choose_levels(
    menu: Menu, weight: np.ndarray, spend: np.ndarray, *, within: bool, held: np.ndarray | None = None
) -> np.ndarray:
    """(states, transmitters) levels with a low sum of weight times loss, for about the spend.

    Args:
        menu: the levels to choose from.
        weight: (states, links) the objective's sensitivity to each link's loss.
        spend: (states,) the power to share out.
        within: whether to stay just within the spend, or to go just beyond it.
        held: (states, transmitters) levels that are settled already, and FREE elsewhere.
    """
    level = np.full(menu.power[:, 0].shape, FREE) if held is None else held.copy()
    in_parallel(lambda a, b: _choose_levels(menu, weight, spend, within, level, a, b), len(spend), 16)
    return level
