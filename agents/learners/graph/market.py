"""Sharing out power. Each node has a menu of powers, and buys from it at the price that spends the budget.

The menus are read off the reception curves, so they sit on the waterfalls of any law, however steep.
Powers here are shares of the total.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.reception import Curves, breakpoints, link_loss, loss_on_curve
from relay_gym.runtime.jit import compiled, entry, inlined, span

_TOKEN = 1e-9  # a power that costs nothing but holds a slot, which is all that a perfect link needs
_NEARBY = 3  # offers around a node's present power: itself, less and more
_LEVELS = 9  # offers of a node besides 0, spread over its links
# The share of a curve's fall that is still to come at each mark, from 0.74 down to 0.001.
_REMAINING = np.exp(-0.3 - 6.5 * ((np.arange(24) + 0.5) / 24) ** 1.5)
_ALL = 1 + 1e-5  # the total, with room for round-off
_LOG_PRICES, _BISECTIONS = (-24.0, 6.0), 9  # for link weights that sum to 1


class Menu(NamedTuple):
    """Each node's offers. The first is no power."""

    power: np.ndarray  # (states, offers, transmitters)
    loss: np.ndarray  # (states, offers, links) at its sender's offer


class Plan(NamedTuple):
    """What each of a node's fixed offers aims at."""

    link: np.ndarray  # (levels, transmitters) one of the node's own
    mark: np.ndarray  # (levels, transmitters) on that link's curve


class Sale(NamedTuple):
    """What the nodes buy at two prices, just above and just below the one that spends the total."""

    power: np.ndarray  # (2, states, transmitters) within the total, and beyond it
    mixture: np.ndarray  # (states,) the share of the second in the mixture that spends the total
    log_price: np.ndarray  # (states,) for weights that sum to 1


class Offers(NamedTuple):
    """What the nodes can buy in one state, and room to choose."""

    power: np.ndarray  # (offers, transmitters)
    cost: np.ndarray  # (offers, transmitters) the weighted losses of the node's links
    least: np.ndarray  # (transmitters,) of cost + price * power
    bought: np.ndarray  # (transmitters,) the power at that least


def curve_marks(curves: Curves) -> np.ndarray:
    """(curves, marks) received amplitudes, ascending along each curve's fall."""
    marks = []
    for curve in range(len(curves.pieces)):
        amplitude = breakpoints(curves, curve)
        loss = np.minimum.accumulate(loss_on_curve(curves, amplitude, curve))
        marks.append(np.interp(-loss[-1] - _REMAINING * (loss[0] - loss[-1]), -loss, amplitude))
    return np.array(marks)


def menu_plan(net: Network) -> Plan:
    """A node's links share its offers equally, and each spreads its own over the marks."""
    own = [np.flatnonzero(net.links.sender == node) for node in range(net.transmitters)]
    levels = max(_LEVELS, 2 * max(map(len, own)))
    link, mark = np.zeros((2, levels, net.transmitters), np.int64)
    for node, links in enumerate(own):
        each = levels // len(links)  # the same for all, so that no link is favoured for its number
        turn, place = np.divmod(np.arange(levels) % (each * len(links)), len(links))
        link[:, node], mark[:, node] = links[place], (turn + 0.5) / each * len(_REMAINING)
    return Plan(link, mark)


@inlined
def _loss(known: Belief, s: int, k: int, amplitude: float) -> float:
    if known.slotted and amplitude == 0:
        return 1.0
    return link_loss(known.curves, known.curve[s, k], known.scale[s, k], amplitude)[0]


@compiled
def _price_offer(known: Belief, sender: np.ndarray, menu: Menu, s: int, offer: int) -> None:
    """Fill in the links' losses at one offer's powers."""
    power, loss = menu.power[s, offer], menu.loss[s, offer]
    for k in span(0, len(sender)):
        loss[k] = _loss(known, s, k, math.sqrt(power[np.uint64(sender[k])]))


@entry
def build_menu(known: Belief, sender: np.ndarray, marks: np.ndarray, plan: Plan, cap: np.ndarray) -> Menu:
    """The planned offers, cut to the (states, transmitters) caps, and room for those nearby."""
    states, nodes, planned = len(cap), cap.shape[1], 1 + len(plan.link)
    power = np.zeros((states, planned + _NEARBY, nodes), np.float32)
    menu = Menu(power, np.empty((states, planned + _NEARBY, len(sender)), np.float32))
    for s in range(states):
        for level in range(len(plan.link)):
            for t in span(0, nodes):
                k = plan.link[level, t]
                received = marks[int(known.curve[s, k] + 0.5), plan.mark[level, t]]
                amplitude = received / (known.scale[s, k] + 1e-150)
                power[s, 1 + level, t] = min(max(amplitude * amplitude, _TOKEN), cap[s, t])
        for offer in range(planned):
            _price_offer(known, sender, menu, s, offer)
    return menu


@entry
def offer_nearby(
    known: Belief, sender: np.ndarray, menu: Menu, power: np.ndarray, ratio: np.ndarray, cap: np.ndarray
) -> None:
    """Make the last offers each node's present power, and that times and over its `ratio`."""
    first = menu.power.shape[1] - _NEARBY
    for s in range(len(power)):
        for t in span(0, power.shape[1]):
            menu.power[s, first, t] = min(power[s, t] / ratio[s, t], cap[s, t])
            menu.power[s, first + 1, t] = min(power[s, t], cap[s, t])
            menu.power[s, first + 2, t] = min(power[s, t] * ratio[s, t], cap[s, t])
        for offer in range(first, first + _NEARBY):
            _price_offer(known, sender, menu, s, offer)


@compiled
def _demand(offers: Offers, price: np.float32, slots: int) -> float:
    """Fill `bought`, and return its sum. The slots go to the nodes that gain most from having power."""
    least, bought, nodes = offers.least, offers.bought, span(0, len(offers.least))
    for t in nodes:
        least[t], bought[t] = offers.cost[0, t], 0
    for offer in span(1, len(offers.power)):
        cost, power = offers.cost[offer], offers.power[offer]
        for t in nodes:
            asked, so_far, held, amount = cost[t] + price * power[t], least[t], bought[t], power[t]
            cheaper = (asked < so_far) & (amount > 0)
            bought[t], least[t] = amount if cheaper else held, asked if cheaper else so_far
    if slots < len(least):
        for t in nodes:
            least[t] = least[t] - offers.cost[0, t] if bought[t] > 0 else 0
        for t in nodes:
            ahead = 0
            for other in nodes:
                ahead += (least[other] < least[t]) | ((least[other] == least[t]) & (other < t))
            bought[t] *= ahead < slots
    total = 0.0
    for t in nodes:
        total += bought[t]
    return total


@entry
def clear_market(
    menu: Menu, sender: np.ndarray, weight: np.ndarray, keenness: np.ndarray, slots: int
) -> Sale:
    """Bisect for the price of power. Each node takes the offer with the least cost of losses and power.

    Args:
        weight: (states, links) the cost of losing each link.
        keenness: (states, transmitters) a factor on the cost of having no power.
        slots: the most nodes that may buy any.
    """
    states, count, nodes = menu.power.shape
    sale = Sale(np.zeros((2, states, nodes)), np.zeros(states), np.zeros(states))
    cost, room = np.empty((count, nodes), np.float32), np.empty((2, nodes), np.float32)
    scaled = np.empty(len(sender), np.float32)
    for s in range(states):
        unit = 1 / (weight[s].sum() + 1e-300)
        for k in span(0, len(sender)):
            scaled[k] = weight[s, k] * unit
        for offer in span(0, count):
            for t in span(0, nodes):
                cost[offer, t] = scaled[t] * menu.loss[s, offer, t]
        for k in span(nodes, len(sender)):
            if scaled[k] > 0:
                for offer in span(0, count):
                    cost[offer, np.uint64(sender[k])] += scaled[k] * menu.loss[s, offer, k]
        for t in span(0, nodes):
            cost[0, t] *= keenness[s, t]
        offers = Offers(menu.power[s], cost, room[0], room[1])
        (low, high), within, beyond = _LOG_PRICES, 0.0, math.inf
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            spent = _demand(offers, np.float32(math.exp(middle)), slots)
            if spent > _ALL:
                low, beyond, side = middle, spent, 1
            else:
                high, within, side = middle, spent, 0
            for t in span(0, nodes):
                sale.power[side, s, t] = offers.bought[t]
        sale.mixture[s], sale.log_price[s] = max(1 - within, 0.0) / (beyond - within), high
    return sale


@entry
def mixed_losses(menu: Menu, sender: np.ndarray, sale: Sale) -> np.ndarray:
    """(states, links) mean losses of a lottery between the two purchases."""
    ends, mixture = sale.power, sale.mixture
    loss, taken = np.zeros((len(mixture), len(sender))), np.zeros(ends.shape[2], np.uint32)
    for s in range(len(mixture)):
        for side, share in enumerate((1 - mixture[s], mixture[s])):
            taken[:] = 0
            for offer in range(1, menu.power.shape[1]):
                for t in span(0, len(taken)):
                    taken[t] = offer if menu.power[s, offer, t] == ends[side, s, t] else taken[t]
            for k in span(0, len(sender)):
                loss[s, k] += share * menu.loss[s, taken[np.uint64(sender[k])], k]
    return loss
