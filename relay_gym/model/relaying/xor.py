"""Forwarding and XOR: linear network coding over GF(2), the paper's scheme.

A relay sends the XOR of the measurements in its mask if it heard them all; with one, that is forwarding. A
packet is written as the mask of what is XORed into it, and sensor i is recovered if its bit lies in the span
of the packets that arrived. The events are the packets, sensors first: no two share a link.
"""

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.model.air import Air
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.base import Relaying, collect
from relay_gym.model.relaying.patterns import check_event_count, pattern_probabilities
from relay_gym.runtime.jit import compiled, entry, inlined, kernel, span


class XorRelaying(Relaying):
    name, summary, joining, needs_all = "coded", "forwarding and XOR", "XOR", True
    one_hop_xor = True

    def serves(self, net: Network) -> bool:
        return not (net.several_hops or net.links.listed or net.channels)

    @staticmethod
    @kernel
    def receive(
        links: Links, air: Air, recovered: np.ndarray, halved: np.ndarray, start: int, stop: int
    ) -> None:
        collect(links, air, needs_all=True, direct=recovered, lanes=span(start, stop))
        decode(recovered, air.packets, span(start, stop))

    def link_events(self, net: Network) -> np.ndarray:
        return np.concatenate([np.arange(net.transmitters), net.sensors + net.listener])

    def event_count(self, net: Network) -> int:
        return net.transmitters

    def exact_events(self, net: Network) -> int:
        return distinct_packets(net)

    def event_losses(self, net: Network, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
        return _all_packet_losses(net.links, loss, configuration)

    def outcomes(self, net: Network, configuration: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
        return _decoded(configuration, succeeded)

    def distribution(
        self, net: Network, event_loss: np.ndarray, configuration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        chance = exact_recovery(net, event_loss, configuration)
        return np.arange(chance.shape[1]), chance


XOR = XorRelaying()


def require_xor(scheme: str, what: str, instead: str) -> None:
    """Refuse the schemes other than "coded", which is the only one that an action can stand for."""
    if scheme != XOR.name:
        raise UnsupportedError(f"{scheme} has no {what}; {instead}")


def distinct_packets(net: Network) -> int:
    """The most different packets that one step can carry."""
    return net.sensors + min(net.relays, 2**net.sensors - 1)


def exact_recovery(net: Network, packet_loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    """(states, 2^M) probabilities of the recovered sets, from (states, transmitters) packet losses."""
    if not XOR.serves(net):
        raise UnsupportedError(
            "this method is written for forwarding and XOR over one hop, and does not serve several hops, "
            "other operations or channels; docs/compatibility.md lists the methods that do"
        )
    return _recovery(net.sensors, check_event_count(distinct_packets(net)), packet_loss, configuration)


def _decoded(configuration: np.ndarray, arrived: np.ndarray) -> np.ndarray:
    sensors = arrived.shape[1] - configuration.shape[1]
    direct = np.bitwise_or.reduce(arrived[:, :sensors] << np.arange(sensors)[:, None], axis=1)
    relayed = np.ascontiguousarray((arrived[:, sensors:] * configuration[..., None]).swapaxes(0, 1))
    return _decode_all(direct.ravel(), relayed.reshape(len(relayed), direct.size)).reshape(direct.shape)


@compiled
def eliminate(packets: np.ndarray, lanes: range) -> None:
    """Gauss-Jordan elimination over GF(2), in place. Each row's pivot is its lowest bit."""
    for row in range(len(packets)):
        for other in range(len(packets)):
            if other != row:
                source, target = packets[row], packets[other]
                for j in lanes:
                    target[j] ^= source[j] if target[j] & source[j] & -source[j] else 0


@compiled
def decode(recovered: np.ndarray, packets: np.ndarray, lanes: range) -> None:
    """Add to the directly `recovered` sensors those that the relays' `packets` (0 if lost) reveal."""
    for row in range(len(packets)):
        for j in lanes:
            packets[row, j] &= ~recovered[j]
    eliminate(packets, lanes)
    for row in range(len(packets)):
        for j in lanes:
            packet = packets[row, j]
            recovered[j] |= 0 if packet & (packet - 1) else packet


@entry
def _decode_all(direct: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """The recovered sets for (cases,) direct sets and (relays, cases) packets."""
    recovered, rows = direct.copy(), packets.copy()
    for start in range(0, len(direct), 256):
        decode(recovered, rows, span(start, min(start + 256, len(direct))))
    return recovered


@compiled
def recovery_table(sensors: int, operations: np.ndarray, table: np.ndarray, extra: int = 0) -> None:
    """Fill table[pattern] with the recovered set, where bit t of the pattern says that packet t arrived.

    Some relay packets XOR to a mask, which reveals a sensor if all its others came directly; every pattern
    with more relay packets then does too. So no pattern needs decoding. A row of the table is one set of
    relay packets, and the loops run along whole rows. With `extra`, the mask of a further packet that
    arrives, only the XORs that include that packet count.
    """
    sets, rows, word = 1 << sensors, 1 << len(operations), table.dtype.type  # narrow words vectorise better
    for row in range(rows):
        mask, out = extra, table[row * sets :]
        for relay in range(len(operations)):
            mask ^= operations[relay] if row >> relay & 1 else 0
        for direct in span(0, sets):
            missing = word(word(mask) & ~word(direct))
            out[direct] = word(direct) | (word(0) if word(missing & word(missing - 1)) else missing)
    for relay in range(len(operations)):
        half = sets << relay
        for start in range(0, rows * sets, 2 * half):
            lost, arrived = table[start:], table[start + half :]
            for x in span(0, half):
                arrived[x] |= lost[x]


@inlined
def relay_loss(links: Links, loss: np.ndarray, relay: int, operation: int) -> float:
    """The chance that a relay delivers nothing: it is down, misses an input, or is not received."""
    t = links.sensors + relay
    total = links.failure[t] + (1 - links.failure[t]) * loss[t]
    for k in range(links.first[relay], links.first[relay + 1]):
        if operation >> links.sender[k] & 1:
            total += (1 - total) * loss[k]
    return total if operation else 1.0


@inlined
def packet_losses(links: Links, loss: np.ndarray, configuration: np.ndarray, out: np.ndarray) -> None:
    for i in range(links.sensors):
        out[i] = loss[i]
    for relay in range(len(configuration)):
        out[links.sensors + relay] = relay_loss(links, loss, relay, configuration[relay])


@entry
def _all_packet_losses(links: Links, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    result = np.empty((len(loss), len(links.failure)))
    for s in range(len(loss)):
        packet_losses(links, loss[s], configuration[s], result[s])
    return result


@compiled
def _merge_equal_operations(configuration: np.ndarray, relay_loss: np.ndarray, operations: np.ndarray) -> int:
    """Relays that send the same packet act as one better relay. Returns how many remain."""
    count = 0
    for relay in range(len(configuration)):
        place = 0
        while place < count and operations[place] != configuration[relay]:
            place += 1
        if place < count:
            relay_loss[place] *= relay_loss[relay]
        elif configuration[relay]:
            operations[count], relay_loss[count] = configuration[relay], relay_loss[relay]
            count += 1
    return count


@entry
def _recovery(sensors: int, packets: int, packet_loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    result, loss = np.zeros((len(packet_loss), 1 << sensors)), packet_loss.copy()
    table, chance = np.empty(1 << packets, np.int32), np.empty(1 << packets)
    operations = np.empty(configuration.shape[1], np.int64)
    for s in range(len(result)):
        count = _merge_equal_operations(configuration[s], loss[s, sensors:], operations)
        recovery_table(sensors, operations[:count], table)
        pattern_probabilities(loss[s, : sensors + count], chance)
        for pattern in range(1 << (sensors + count)):
            result[s, table[pattern]] += chance[pattern]
    return result
