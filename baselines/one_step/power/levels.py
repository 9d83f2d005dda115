"""Dual decomposition over discrete power levels.

With the objective taken as linear in the links' losses, with weights w, and at a multiplier p on the budget,
each transmitter has a problem of its own:

    minimise over its levels u:  p u + sum over its links k of w_k loss_k(u)

Bisection finds the p that spends the budget. This switches nodes on and off, which a descent cannot do.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.one_step.power.bisection import bisect_price
from baselines.one_step.power.breakpoints import find_breakpoints, is_steep
from baselines.one_step.problem import MINIMUM_SHARE, Problem
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel

_EVEN_LEVELS, _MOST_SHARES = 32, 12  # under a gentle curve: even in amplitude, up to so many equal shares
_POINTS_PER_LINK = 24  # under a steep one
_PRICED_SHARES = np.linspace(0, 1, 20) ** 3  # of a node's most; dense where a full battery spends
_PRICE_RANGE, _HALVINGS = 1e-9, 11  # of the search for the price, on a log scale
_ROUND_OFF = 1e-9  # relative; levels that add up to the spend are affordable, and equal costs are equal
_DEAREST = 1e200
FREE = -1


class PowerLevels(NamedTuple):
    """Level 0 is no power, or under slots the minimum."""

    power: np.ndarray  # (states, levels, transmitters), ascending
    loss: np.ndarray  # (states, levels, links)
    sender: np.ndarray  # (links,)

    def powers(self, level: np.ndarray) -> np.ndarray:
        """(states, transmitters) powers at each transmitter's level."""
        return np.take_along_axis(self.power, level[:, None], axis=1)[:, 0]

    def losses(self, level: np.ndarray) -> np.ndarray:
        """(states, links) losses at each transmitter's level."""
        return np.take_along_axis(self.loss, level[:, None, self.sender], axis=1)[:, 0]


def threshold_levels(net: Network, problem: Problem) -> np.ndarray:
    """Nothing, the powers that put one of a transmitter's links on a breakpoint, and the most it may have."""
    belief, sender, points = problem.belief, net.links.sender, find_breakpoints(problem.belief.curves).point
    counts = np.isfinite(points).sum(axis=1, keepdims=True)
    spread = np.linspace(0, 1, min(_POINTS_PER_LINK, points.shape[1]))
    points = np.take_along_axis(points, np.rint(spread * (counts - 1)).astype(int), axis=1)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        wanted = np.nan_to_num((points[np.rint(belief.curve).astype(int)] / belief.scale[..., None]) ** 2)
    power = np.full((len(wanted), 2 + np.bincount(sender).max() * len(spread), net.transmitters), np.inf)
    power[:, 0] = 0
    for t in range(net.transmitters):
        own = wanted[:, sender == t].reshape(len(wanted), -1)
        power[:, 1 : 1 + own.shape[1], t] = np.sort(own, axis=1)
    return np.minimum(power, problem.most[:, None])


def entries_per_state(net: Network) -> int:
    """The most losses that `shared_levels` gives."""
    most_links = np.bincount(net.links.sender).max()
    return len(net.links.sender) * max(_EVEN_LEVELS, 2 + most_links * _POINTS_PER_LINK)


def shared_levels(net: Network, problem: Problem) -> np.ndarray:
    """(states, levels, transmitters) ascending powers for nodes that share the spend."""
    if is_steep(problem.belief.curves):
        return threshold_levels(net, problem)
    top = np.minimum(problem.cap, problem.spend[:, None] * min(1, _MOST_SHARES / net.transmitters))
    return top[:, None] * np.linspace(0, 1, _EVEN_LEVELS)[:, None] ** 2


def priced_levels(net: Network, problem: Problem) -> np.ndarray:
    """The same for nodes that each pay a penalty; under slots, every level keeps one."""
    most = problem.most[:, None]
    power = most * _PRICED_SHARES[:, None]
    if is_steep(problem.belief.curves):
        power = np.sort(np.hstack([power, threshold_levels(net, problem)[:, 1:-1]]), axis=1)
    return np.maximum(power, MINIMUM_SHARE * most * net.limits.slotted)


def with_losses(net: Network, problem: Problem, power: np.ndarray) -> PowerLevels:
    """These (states, levels, transmitters) powers, with the losses that they give."""
    states, levels, size = power.shape
    each = problem.belief.take(np.repeat(np.arange(states), levels))
    loss = link_losses(each, net.links.sender, power.reshape(-1, size))
    return PowerLevels(power, loss.reshape(states, levels, -1), net.links.sender)


@compiled
def _demand(room: tuple[np.ndarray, ...], price: float) -> float:
    """Choose each transmitter's best level at this price, and return the power that they take."""
    power, cost, lowest, chosen = room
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
    levels: PowerLevels,
    weight: np.ndarray,
    spend: np.ndarray,
    within: bool,
    level: np.ndarray,
    start: int,
    stop: int,
) -> None:
    cost, lowest = np.empty(levels.power.shape[1:]), np.empty(level.shape[1])
    for s in range(start, stop):
        power, chosen, limit, at_stake = levels.power[s], level[s], spend[s] * (1 + _ROUND_OFF), 0.0
        for k in range(len(levels.sender)):
            at_stake += abs(weight[s, k])
        for row in range(len(cost)):
            for t in range(len(chosen)):
                cost[row, t] = 0.0 if chosen[t] == FREE or chosen[t] == row else math.inf
            for k in span(0, len(levels.sender)):
                cost[row, levels.sender[k]] += weight[s, k] * levels.loss[s, row, k]
        high = 2 * at_stake / limit if limit > 0 else 0.0  # the free nodes then want under half the spend
        low, room = high * _PRICE_RANGE, (power, cost, lowest, chosen)
        while 0 < high < _DEAREST and _demand(room, high) > limit:
            low, high = high, high / _PRICE_RANGE
        log_low, log_high = bisect_price(_demand, room, limit, math.log(low), math.log(high), _HALVINGS)
        taken = _demand(room, math.exp(log_high if within else log_low))
        if within:
            _use_up(power, cost, limit - taken, _ROUND_OFF * at_stake, chosen)


def choose_levels(
    levels: PowerLevels,
    weight: np.ndarray,
    spend: np.ndarray,
    *,
    within: bool,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """(states, transmitters) levels with a low sum of weight times loss, for about the spend.

    Args:
        weight: (states, links) the objective's sensitivity to each link's loss.
        spend: (states,) the power to share out.
        within: whether to stay just within the spend, or to go just beyond it.
        held: (states, transmitters) levels that are settled already, and FREE elsewhere.
    """
    level = np.full(levels.power[:, 0].shape, FREE) if held is None else held.copy()
    in_parallel(lambda a, b: _choose_levels(levels, weight, spend, within, level, a, b), len(spend), 16)
    return level
