"""Power control for many transmitters, from the objective's sensitivity to each link.

With the sensitivities held fixed, each transmitter's power is a problem of its own at a common price.
Solving those on a grid switches nodes on and off, which a local descent cannot do.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.coding import Links
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.power import share
from relay_gym.model.reception import link_loss
from relay_gym.runtime.jit import compiled

LEVELS = 32


class Menu(NamedTuple):
    power: np.ndarray  # (transmitters, levels)
    loss: np.ndarray  # (links, levels)
    cost: np.ndarray  # (transmitters, levels)
    wanted: np.ndarray  # (transmitters,)


def menu_space(net: Network) -> Menu:
    shape = (net.transmitters, LEVELS)
    return Menu(
        np.zeros(shape), np.zeros((len(net.links.sender), LEVELS)), np.zeros(shape), np.zeros(shape[0])
    )


@compiled
def fill_menu(links: Links, belief: Belief, s: int, spend: float, menu: Menu) -> None:
    """Levels even in amplitude, up to 12 equal shares."""
    top = spend * min(1.0, 12 / len(links.peak))
    for t in range(len(links.peak)):
        for level in range(LEVELS):
            menu.power[t, level] = min(top, links.peak[t]) * (level / (LEVELS - 1)) ** 2
    for k in range(len(links.sender)):
        for level in range(LEVELS):
            amplitude = math.sqrt(menu.power[links.sender[k], level])
            found = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude)
            menu.loss[k, level] = found[0]


@compiled
def _demand(menu: Menu, price: float) -> float:
    total = 0.0
    for t in range(len(menu.wanted)):
        lowest, wanted = math.inf, 0.0
        for level in range(LEVELS):
            cost = menu.cost[t, level] + price * menu.power[t, level]
            wanted = menu.power[t, level] if cost < lowest else wanted
            lowest = min(lowest, cost)
        menu.wanted[t] = wanted
        total += wanted
    return total


@compiled
def rebalance(
    links: Links, link_weight: np.ndarray, spend: float, step: float, menu: Menu, power: np.ndarray
) -> None:
    """Move `power` the fraction `step` of the way to the best powers for these sensitivities."""
    menu.cost[:] = 0.0
    worth = 1e-200
    for k in range(len(links.sender)):
        worth += abs(link_weight[k])
        for level in range(LEVELS):
            menu.cost[links.sender[k], level] += link_weight[k] * menu.loss[k, level]
    high = 2 * worth / max(spend, 1e-100)  # at this price the demand is under half of `spend`
    low = high * 1e-9
    for _ in range(11):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if _demand(menu, middle) > spend else (low, middle)
    if _demand(menu, low) > 0:
        share(menu.wanted, spend, links.peak)
        for t in range(len(power)):
            power[t] += step * (menu.wanted[t] - power[t])
        share(power, spend, links.peak)
