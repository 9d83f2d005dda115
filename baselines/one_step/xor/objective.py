"""The exact objective for one state and configuration, and its derivatives.

    sum over arrival patterns x of cost[recovered(x)] * product over packets t of (1 - q_t if x_t else q_t)

It is multilinear in the packets' losses q, so averaging out one packet at a time evaluates it in
2^transmitters steps, and the partial sums give every derivative.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.knowledge import Belief
from relay_gym.model.links import Links
from relay_gym.model.reception import link_loss
from relay_gym.model.relaying.patterns import mean_over_patterns
from relay_gym.model.relaying.xor import packet_losses, recovery_table
from relay_gym.runtime.jit import compiled, inlined, span


class Case(NamedTuple):
    """State s of a `Problem`, with one configuration."""

    links: Links
    belief: Belief
    s: int
    configuration: np.ndarray  # (relays,)
    spend: float
    cap: np.ndarray  # (transmitters,)


class Losses(NamedTuple):
    """Loss probabilities at the powers last tried, and how the objective depends on them."""

    link: np.ndarray  # (links,)
    slope: np.ndarray  # (links,) in the sender's amplitude
    bend: np.ndarray  # (links,) second derivative
    packet: np.ndarray  # (transmitters,)
    packet_weight: np.ndarray  # (transmitters,) d objective / d packet loss
    link_weight: np.ndarray  # (links,) d objective / d link loss


class Patterns(NamedTuple):
    """Tables over the arrival patterns."""

    recovered: np.ndarray  # (2^transmitters,) masks of sensors
    partial: np.ndarray  # from index 2^t: the mean cost given the fates of the first t packets
    chance: np.ndarray  # (2^transmitters,)


def loss_space(links: Links) -> Losses:
    count, packets = len(links.sender), len(links.failure)
    return Losses(*(np.zeros(size) for size in (count, count, count, packets, packets, count)))


def pattern_space(packets: int) -> Patterns:
    size = 2**packets
    return Patterns(np.zeros(size, np.uint16), np.zeros(2 * size), np.zeros(size))


@inlined
def is_used(links: Links, configuration: np.ndarray, k: int) -> bool:
    """Whether any packet of this configuration depends on link k."""
    if k < links.first[0]:
        return k < links.sensors or configuration[k - links.sensors] != 0
    relay = 0
    while k >= links.first[relay + 1]:
        relay += 1
    return configuration[relay] >> links.sender[k] & 1 == 1


@inlined
def listening_success(links: Links, loss: np.ndarray, relay: int, operation: int) -> float:
    """The chance that a relay hears all that the operation needs."""
    chance = 1.0
    for k in range(links.first[relay], links.first[relay + 1]):
        if operation >> links.sender[k] & 1:
            chance *= 1 - loss[k]
    return chance


@compiled
def load_costs(sensors: int, configuration: np.ndarray, cost: np.ndarray, patterns: Patterns) -> None:
    """Give each arrival pattern the cost of the set that it recovers."""
    size = 1 << (sensors + len(configuration))
    recovery_table(sensors, configuration, patterns.recovered)
    leaves = patterns.partial[size:]
    for x in span(0, size):
        leaves[x] = cost[patterns.recovered[x]]


@inlined
def cost_at(case: Case, amplitude: np.ndarray, losses: Losses, patterns: Patterns) -> float:
    """The objective at amplitudes sqrt(power), after `load_costs`. It fills in the losses."""
    links, belief, s = case.links, case.belief, case.s
    for k in span(0, len(links.sender)):
        found = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude[links.sender[k]])
        losses.link[k], losses.slope[k], losses.bend[k] = found
    packet_losses(links, losses.link, case.configuration, losses.packet)
    return mean_over_patterns(losses.packet, patterns.partial)


@inlined
def weigh_links(links: Links, configuration: np.ndarray, losses: Losses) -> None:
    """Fill `link_weight` from `packet_weight`: a relay's packet needs every link on its way."""
    weight, loss = losses.link_weight, losses.link
    for i in range(links.sensors):
        weight[i] = losses.packet_weight[i]
    for relay in range(len(configuration)):
        t, first, last = links.sensors + relay, links.first[relay], links.first[relay + 1]
        before = losses.packet_weight[t] * (1 - links.failure[t]) * (configuration[relay] != 0)
        for k in range(first, last):
            used = configuration[relay] >> links.sender[k] & 1
            weight[k] = before * used
            before *= 1 - used * loss[k]
        weight[t], after = before, 1 - loss[t]
        for k in range(last - 1, first - 1, -1):
            weight[k] *= after
            after *= 1 - (configuration[relay] >> links.sender[k] & 1) * loss[k]
