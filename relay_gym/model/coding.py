"""What the gateway can decode. A packet is the bit mask of the measurements XORed into it.

A step has one packet per transmitter: sensors first, then relays. Masks are int64, and the 64th
sensor is the sign bit.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.runtime.jit import compiled, entry, inlined, span


class Links(NamedTuple):
    """Link t < transmitters carries transmitter t to the gateway; the listening links follow."""

    sensors: int
    sender: np.ndarray  # (links,) the transmitter whose power drives the link
    first: np.ndarray  # (relays + 1,) relay r listens on links first[r] to first[r + 1] - 1
    failure: np.ndarray  # (transmitters,) probability of being down for a step


@inlined
def operation_mask(links: Links, relay: int, index: int) -> int:
    """Operation `index` of a relay: the bits of index + 1 select among the sensors that it hears."""
    mask = 0
    for k in range(links.first[relay], links.first[relay + 1]):
        mask |= ((index + 1) >> (k - links.first[relay]) & 1) << links.sender[k]
    return mask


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
def decode_all(direct: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """The recovered sets for (cases,) direct sets and (relays, cases) packets."""
    recovered, rows = direct.copy(), packets.copy()
    for start in range(0, len(direct), 256):
        decode(recovered, rows, span(start, min(start + 256, len(direct))))
    return recovered


@compiled
def recovery_table(sensors: int, operations: np.ndarray, table: np.ndarray) -> None:
    """Fill table[pattern] with the recovered set, where bit t of the pattern says packet t arrived.

    Some relay packets XOR to a mask v. With the direct packets of all of v but sensor i they reveal i,
    and so does every larger pattern. That marks the whole table without decoding a pattern.
    """
    size = 1 << (sensors + len(operations))
    table[:size] = 0
    for i in range(sensors):
        table[1 << i] = 1 << i
    for relays in range(1, 1 << len(operations)):
        v = 0
        for r in range(len(operations)):
            v ^= operations[r] if relays >> r & 1 else 0
        for i in range(sensors):
            if v >> i & 1:
                table[(relays << sensors) | (v ^ (1 << i))] |= 1 << i
    for t in range(sensors + len(operations)):
        for start in range(0, size, 2 << t):
            lost, arrived = table[start:], table[start + (1 << t) :]
            for x in span(0, 1 << t):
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
    """From the links' losses to the packets', which are independent as no two share a link."""
    for i in range(links.sensors):
        out[i] = loss[i]
    for relay in range(len(configuration)):
        out[links.sensors + relay] = relay_loss(links, loss, relay, configuration[relay])


@inlined
def pattern_probabilities(packet_loss: np.ndarray, out: np.ndarray) -> None:
    out[0] = 1.0
    for t in range(len(packet_loss)):
        arrived, loss = out[1 << t :], packet_loss[t]
        for x in span(0, 1 << t):
            arrived[x] = out[x] * (1 - loss)
            out[x] *= loss
