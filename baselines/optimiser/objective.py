"""The exact objective for one state and configuration, and its derivatives.

It is multilinear in the packets' loss probabilities, so averaging out one packet at a time evaluates
it in 2^transmitters steps, and the partial sums give every derivative.
"""

from typing import NamedTuple

import numpy as np

from baselines.optimiser.problem import Wiring
from relay_gym.model.coding import Links, packet_losses
from relay_gym.model.knowledge import Belief
from relay_gym.model.reception import link_loss
from relay_gym.runtime.jit import compiled, inlined, span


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

    revealed: np.ndarray  # (2^transmitters,) the sensors recovered through relays alone
    partial: np.ndarray  # from index 2^t: the mean cost given the fates of the first t packets
    chance: np.ndarray  # (2^transmitters,)


def loss_space(net: Wiring) -> Losses:
    links, packets = len(net.links.sender), net.transmitters
    return Losses(*(np.zeros(size) for size in (links, links, links, packets, packets, links)))


def pattern_space(net: Wiring) -> Patterns:
    size = 2**net.transmitters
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
def reveal(sensors: int, operations: np.ndarray, extra: int, table: np.ndarray) -> None:
    """Fill table[pattern] with the sensors that the relays reveal, by XORs that include the mask `extra`.

    Bit t of the pattern says that packet t arrived. Some relay packets XOR to a mask, which reveals a
    sensor if all its others came directly; every pattern with more relay packets then does too. A row
    of the table is one set of relay packets, so the loops run along whole rows.
    """
    sets, rows = 1 << sensors, 1 << len(operations)
    for row in range(rows):
        mask, out = extra, table[row * sets :]
        for relay in range(len(operations)):
            mask ^= operations[relay] if row >> relay & 1 else 0
        for direct in span(0, sets):
            missing = np.uint16(mask) & ~np.uint16(direct)
            out[direct] = 0 if np.uint16(missing & np.uint16(missing - 1)) else missing
    for relay in range(len(operations)):
        half = sets << relay
        for start in range(0, rows * sets, 2 * half):
            lost, arrived = table[start:], table[start + half :]
            for x in span(0, half):
                arrived[x] |= lost[x]


@compiled
def load_costs(sensors: int, configuration: np.ndarray, cost: np.ndarray, patterns: Patterns) -> None:
    """Give each arrival pattern the cost of the set that it recovers."""
    reveal(sensors, configuration, 0, patterns.revealed)
    leaves, direct = patterns.partial[len(patterns.revealed) :], np.uint64((1 << sensors) - 1)
    for x in span(0, len(leaves)):
        leaves[x] = cost[patterns.revealed[x] | (np.uint64(x) & direct)]


@inlined
def set_amplitudes(links: Links, belief: Belief, s: int, amplitude: np.ndarray, losses: Losses) -> None:
    """Fill in the links' losses and their derivatives in state s, at amplitudes sqrt(power)."""
    for k in span(0, len(links.sender)):
        found = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude[links.sender[k]])
        losses.link[k], losses.slope[k], losses.bend[k] = found


@inlined
def mean_cost(links: Links, configuration: np.ndarray, losses: Losses, patterns: Patterns) -> float:
    """The objective at the links' losses, after `load_costs`."""
    packet_losses(links, losses.link, configuration, losses.packet)
    partial = patterns.partial
    for t in range(len(losses.packet) - 1, -1, -1):
        size, loss = np.uint64(1 << t), losses.packet[t]
        for x in span(1 << t, 2 << t):
            partial[x] = loss * partial[x + size] + (1 - loss) * partial[x + size + size]
    return partial[1]


@inlined
def cost_at(
    links: Links,
    belief: Belief,
    s: int,
    configuration: np.ndarray,
    amplitude: np.ndarray,
    losses: Losses,
    patterns: Patterns,
) -> float:
    """The objective in state s at amplitudes sqrt(power), after `load_costs`."""
    set_amplitudes(links, belief, s, amplitude, losses)
    return mean_cost(links, configuration, losses, patterns)


@inlined
def weigh_packets(losses: Losses, patterns: Patterns) -> None:
    """Fill `packet_weight`, after `mean_cost`."""
    partial, chance = patterns.partial, patterns.chance
    chance[0] = 1.0
    for t in range(len(losses.packet)):
        size, loss, weight = np.uint64(1 << t), losses.packet[t], 0.0
        for x in span(0, 1 << t):
            weight += chance[x] * (partial[x + size + size] - partial[x + size + size + size])
            chance[x + size] = chance[x] * (1 - loss)
            chance[x] *= loss
        losses.packet_weight[t] = weight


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
