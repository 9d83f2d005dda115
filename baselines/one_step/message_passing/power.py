"""Power allocation by dual decomposition over discrete power levels.

With w_k the cost of losing link k, each node t takes the level u that minimises

    sum over t's links of w_k loss_k(u) + price * u,

and the price is bisected until the nodes spend the total. The levels are read off the reception curves, so
they lie where the loss falls, however steep the law. Powers here are shares of the total.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.one_step.power.bisection import bisect_price
from baselines.one_step.problem import MINIMUM_SHARE
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.reception import Curves, knots, link_loss, loss_on_curve
from relay_gym.runtime.jit import compiled, entry, inlined, span

_NEARBY = 3  # levels around a node's present power: itself, less and more
_LEVELS = 9  # levels of a node besides 0, spread over its links
# The share of a curve's fall that is still to come at each point, from 0.74 down to 0.001.
_REMAINING = np.exp(-0.3 - 6.5 * ((np.arange(24) + 0.5) / 24) ** 1.5)
_ALL = 1 + 1e-5  # the total, with room for round-off
_LEAST_LOG_PRICE, _MOST_LOG_PRICE, _BISECTIONS = -24.0, 6.0, 9  # for link weights that sum to 1


class CandidatePowers(NamedTuple):
    """Each node's power levels. The first is no power."""

    power: np.ndarray  # (states, levels, transmitters)
    loss: np.ndarray  # (states, levels, links) at its sender's level


class LevelTargets(NamedTuple):
    """What each of a node's fixed levels aims at."""

    link: np.ndarray  # (levels, transmitters) one of the node's own
    point: np.ndarray  # (levels, transmitters) on that link's curve


class Purchases(NamedTuple):
    """What the nodes buy at two prices, just above and just below the one that spends the total."""

    power: np.ndarray  # (2, states, transmitters) within the total, and beyond it
    mixture: np.ndarray  # (states,) the share of the second in the mixture that spends the total
    log_price: np.ndarray  # (states,) for weights that sum to 1


class NodeProblems(NamedTuple):
    """Each node's subproblem in one state, and room for its solution."""

    power: np.ndarray  # (levels, transmitters)
    cost: np.ndarray  # (levels, transmitters) the weighted losses of the node's links
    slots: int
    least: np.ndarray  # (transmitters,) of cost + price * power
    bought: np.ndarray  # (transmitters,) the power at that least
    ends: np.ndarray  # (2, transmitters) the last `bought` within the total, and the last beyond it
    spent: np.ndarray  # (2,) their sums


def curve_points(curves: Curves) -> np.ndarray:
    """(curves, points) received amplitudes, ascending along each curve's fall."""
    points = []
    for curve in range(len(curves.pieces)):
        amplitude = knots(curves, curve)
        loss = np.minimum.accumulate(loss_on_curve(curves, amplitude, curve))
        points.append(np.interp(-loss[-1] - _REMAINING * (loss[0] - loss[-1]), -loss, amplitude))
    return np.array(points)


def level_targets(net: Network) -> LevelTargets:
    """A node's links share its levels equally, and each spreads its own over the points."""
    own = [np.flatnonzero(net.links.sender == node) for node in range(net.transmitters)]
    count = max(_LEVELS, 2 * max(map(len, own)))
    link, point = np.zeros((2, count, net.transmitters), np.int64)
    for node, links in enumerate(own):
        each = count // len(links)  # the same for all, so that no link is favoured for its number
        turn, place = np.divmod(np.arange(count) % (each * len(links)), len(links))
        link[:, node], point[:, node] = links[place], (turn + 0.5) / each * len(_REMAINING)
    return LevelTargets(link, point)


@inlined
def _loss(known: Belief, s: int, k: int, amplitude: float) -> float:
    if known.slotted and amplitude == 0:
        return 1.0
    return link_loss(known.curves, known.curve[s, k], known.scale[s, k], amplitude)[0]


@compiled
def _fill_losses(known: Belief, sender: np.ndarray, levels: CandidatePowers, s: int, level: int) -> None:
    """Fill in the links' losses at one level's powers."""
    power, loss = levels.power[s, level], levels.loss[s, level]
    for k in span(0, len(sender)):
        loss[k] = _loss(known, s, k, math.sqrt(power[np.uint64(sender[k])]))


@entry
def candidate_powers(
    known: Belief, sender: np.ndarray, points: np.ndarray, targets: LevelTargets, cap: np.ndarray
) -> CandidatePowers:
    """The fixed levels, cut to the (states, transmitters) caps, and room for those nearby."""
    states, nodes, fixed = len(cap), cap.shape[1], 1 + len(targets.link)
    power = np.zeros((states, fixed + _NEARBY, nodes), np.float32)
    levels = CandidatePowers(power, np.empty((states, fixed + _NEARBY, len(sender)), np.float32))
    for s in range(states):
        for level in range(len(targets.link)):
            for t in span(0, nodes):
                k = targets.link[level, t]
                received = points[int(known.curve[s, k] + 0.5), targets.point[level, t]]
                amplitude = received / (known.scale[s, k] + 1e-150)
                power[s, 1 + level, t] = min(max(amplitude * amplitude, MINIMUM_SHARE), cap[s, t])
        for level in range(fixed):
            _fill_losses(known, sender, levels, s, level)
    return levels


@entry
def add_nearby_levels(
    known: Belief,
    sender: np.ndarray,
    levels: CandidatePowers,
    power: np.ndarray,
    ratio: np.ndarray,
    cap: np.ndarray,
) -> None:
    """Make the last levels each node's present power, and that times and over its `ratio`."""
    first = levels.power.shape[1] - _NEARBY
    for s in range(len(power)):
        for t in span(0, power.shape[1]):
            levels.power[s, first, t] = min(power[s, t] / ratio[s, t], cap[s, t])
            levels.power[s, first + 1, t] = min(power[s, t], cap[s, t])
            levels.power[s, first + 2, t] = min(power[s, t] * ratio[s, t], cap[s, t])
        for level in range(first, first + _NEARBY):
            _fill_losses(known, sender, levels, s, level)


@compiled
def _demand(problems: NodeProblems, price: float) -> float:
    """The power that the nodes buy in all. The slots go to the nodes that gain most from having power."""
    least, bought, nodes = problems.least, problems.bought, span(0, len(problems.least))
    single = np.float32(price)  # so that the loop stays in single precision
    for t in nodes:
        least[t], bought[t] = problems.cost[0, t], 0
    for level in span(1, len(problems.power)):
        cost, power = problems.cost[level], problems.power[level]
        for t in nodes:
            lagrangian, so_far, held, amount = cost[t] + single * power[t], least[t], bought[t], power[t]
            cheaper = (lagrangian < so_far) & (amount > 0)
            bought[t], least[t] = amount if cheaper else held, lagrangian if cheaper else so_far
    if problems.slots < len(least):
        for t in nodes:
            least[t] = least[t] - problems.cost[0, t] if bought[t] > 0 else 0
        for t in nodes:
            ahead = 0
            for other in nodes:
                ahead += (least[other] < least[t]) | ((least[other] == least[t]) & (other < t))
            bought[t] *= ahead < problems.slots
    total = 0.0
    for t in nodes:
        total += bought[t]
    side = int(total > _ALL)
    problems.spent[side] = total
    for t in nodes:
        problems.ends[side, t] = bought[t]
    return total


@entry
def allocate(
    levels: CandidatePowers, sender: np.ndarray, weight: np.ndarray, silence: np.ndarray, slots: int
) -> Purchases:
    """Bisect for the price of power. Each node takes the level with the least cost of losses and power.

    Args:
        weight: (states, links) the cost of losing each link.
        silence: (states, transmitters) a factor on the cost of having no power.
        slots: the most nodes that may buy any.
    """
    states, count, nodes = levels.power.shape
    purchases = Purchases(np.zeros((2, states, nodes)), np.zeros(states), np.zeros(states))
    cost, room = np.empty((count, nodes), np.float32), np.empty((2, nodes), np.float32)
    scaled, spent = np.empty(len(sender), np.float32), np.empty(2)
    for s in range(states):
        unit = 1 / (weight[s].sum() + 1e-300)
        for k in span(0, len(sender)):
            scaled[k] = weight[s, k] * unit
        for level in span(0, count):
            for t in span(0, nodes):
                cost[level, t] = scaled[t] * levels.loss[s, level, t]
        for k in span(nodes, len(sender)):
            if scaled[k] > 0:
                for level in span(0, count):
                    cost[level, np.uint64(sender[k])] += scaled[k] * levels.loss[s, level, k]
        for t in span(0, nodes):
            cost[0, t] *= silence[s, t]
        spent[0], spent[1] = 0.0, math.inf
        problems = NodeProblems(levels.power[s], cost, slots, room[0], room[1], purchases.power[:, s], spent)
        _, high = bisect_price(_demand, problems, _ALL, _LEAST_LOG_PRICE, _MOST_LOG_PRICE, _BISECTIONS)
        purchases.mixture[s], purchases.log_price[s] = max(1 - spent[0], 0.0) / (spent[1] - spent[0]), high
    return purchases


@entry
def mixed_losses(levels: CandidatePowers, sender: np.ndarray, purchases: Purchases) -> np.ndarray:
    """(states, links) mean losses of a random choice between the two purchases."""
    ends, mixture = purchases.power, purchases.mixture
    loss, taken = np.zeros((len(mixture), len(sender))), np.zeros(ends.shape[2], np.uint32)
    for s in range(len(mixture)):
        for side, share in enumerate((1 - mixture[s], mixture[s])):
            taken[:] = 0
            for level in range(1, levels.power.shape[1]):
                for t in span(0, len(taken)):
                    taken[t] = level if levels.power[s, level, t] == ends[side, s, t] else taken[t]
            for k in span(0, len(sender)):
                loss[s, k] += share * levels.loss[s, taken[np.uint64(sender[k])], k]
    return loss
