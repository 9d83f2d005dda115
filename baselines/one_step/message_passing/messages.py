"""Belief propagation between sensors and relays: who is likely to be missed, and what each link is worth.

The messages stand in for the sum over arrival patterns, by taking a sensor's routes to be independent:

    miss_i = lacking_i * product over the XORs r that hold i of (1 - arrives_r * product over r's other
             inputs j of (1 - lacking_j)),

where lacking_i is the chance that no plain copy arrives, directly or forwarded. So an XOR reveals a sensor
only when all its other inputs came plainly. Longer chains are rare, and leaving them out keeps a loop of
relays from counting its own evidence.
"""

from typing import NamedTuple

import numpy as np

from baselines.one_step.xor.exact import listening_success
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.xor import relay_loss
from relay_gym.runtime.jit import compiled, entry, inlined, kernel, span


class Adjacency(NamedTuple):
    """Who hears whom, both ways round."""

    links: Links
    first: np.ndarray  # (sensors + 1,) sensor i is heard by listeners[first[i] : first[i + 1]]
    listeners: np.ndarray  # (listening links,)


class Messages(NamedTuple):
    """Those of one state at a time."""

    operation: np.ndarray  # (relays,) masks
    arrives: np.ndarray  # (relays,) that the relay's packet does
    lacking: np.ndarray  # (sensors,) that no plain copy of the measurement arrives
    value: np.ndarray  # (sensors,) what the measurement takes off the cost


def build_adjacency(net: Network) -> Adjacency:
    first = np.append(0, np.cumsum(np.bincount(net.speaker, minlength=net.sensors)))
    return Adjacency(net.links, first, net.listener[np.argsort(net.speaker, kind="stable")])


def allocate_messages(net: Network) -> Messages:
    return Messages(np.zeros(net.relays, np.int64), np.zeros(net.relays), *np.zeros((2, net.sensors)))


@inlined
def _xors(operation: int, sensor: int) -> bool:
    return (operation >> sensor & 1 != 0) & (operation != 1 << sensor)


@inlined
def _unforwarded(graph: Adjacency, now: Messages, sensor: int, skip: int) -> float:
    """The chance that no relay, leaving out `skip`, delivers a plain copy."""
    chance = 1.0
    for place in span(graph.first[sensor], graph.first[sensor + 1]):
        relay = graph.listeners[place]
        chance *= 1 - now.arrives[relay] * ((now.operation[relay] == 1 << sensor) & (relay != skip))
    return chance


@inlined
def _all_plain(links: Links, now: Messages, relay: int, mask: int) -> float:
    """The chance that all sensors in the mask, which the relay hears, arrive plainly."""
    chance = 1.0
    for k in span(links.first[relay], links.first[relay + 1]):
        chance *= 1 - now.lacking[links.sender[k]] * (mask >> links.sender[k] & 1)
    return chance


@inlined
def _unrevealed(graph: Adjacency, now: Messages, sensor: int, given: int, skip: int) -> float:
    """The chance that no XOR, leaving out `skip`, reveals the sensor when the others in `given` are known."""
    chance, settled = 1.0, given | 1 << sensor
    for place in span(graph.first[sensor], graph.first[sensor + 1]):
        relay = graph.listeners[place]
        if _xors(now.operation[relay], sensor) & (relay != skip):
            needed = now.operation[relay] & ~settled
            chance *= 1 - now.arrives[relay] * _all_plain(graph.links, now, relay, needed)
    return chance


@compiled
def _xor_saving(graph: Adjacency, now: Messages, relay: int, operation: int, known: int) -> float:
    """What the relay's XOR saves if it arrives, when the sensors in the mask `known` came plainly."""
    links, total, unknown = graph.links, 0.0, operation & ~known
    for k in span(links.first[relay], links.first[relay + 1]):
        i = links.sender[k]
        if unknown >> i & 1:
            needed = now.lacking[i] * _unrevealed(graph, now, i, operation, relay)
            total += now.value[i] * needed * _all_plain(links, now, relay, unknown & ~(1 << i))
    return total


@inlined
def _plain_saving(graph: Adjacency, now: Messages, sensor: int) -> float:
    """What a sensor's only plain copy saves: its own measurement, and those that it unlocks from XORs."""
    total = now.value[sensor] * _unrevealed(graph, now, sensor, 0, -1)
    for place in span(graph.first[sensor], graph.first[sensor + 1]):
        relay = graph.listeners[place]
        if _xors(now.operation[relay], sensor):
            total += now.arrives[relay] * _xor_saving(graph, now, relay, now.operation[relay], 1 << sensor)
    return total


@compiled
def _load(graph: Adjacency, configuration: np.ndarray, loss: np.ndarray, now: Messages) -> None:
    for relay in range(len(configuration)):
        now.operation[relay] = configuration[relay]
        now.arrives[relay] = 1 - relay_loss(graph.links, loss, relay, configuration[relay])
    for i in range(len(now.lacking)):
        now.lacking[i] = loss[i] * _unforwarded(graph, now, i, -1)


@entry
def miss_probabilities(
    graph: Adjacency, configuration: np.ndarray, loss: np.ndarray, now: Messages
) -> np.ndarray:
    """(states, sensors) chances of not being recovered, for masks and (states, links) losses."""
    miss = np.empty((len(loss), len(now.lacking)))
    for s in range(len(loss)):
        _load(graph, configuration[s], loss[s], now)
        for i in range(miss.shape[1]):
            miss[s, i] = now.lacking[i] * _unrevealed(graph, now, i, 0, -1)
    return miss


@inlined
def _assign(graph: Adjacency, loss: np.ndarray, relay: int, operation: int, now: Messages) -> None:
    links = graph.links
    changed = now.operation[relay] | operation
    now.operation[relay], now.arrives[relay] = operation, 1 - relay_loss(links, loss, relay, operation)
    for k in span(links.first[relay], links.first[relay + 1]):
        i = links.sender[k]
        if changed >> i & 1:
            now.lacking[i] = loss[i] * _unforwarded(graph, now, i, -1)


@compiled
def _grown(graph: Adjacency, loss: np.ndarray, relay: int, operation: int, most: float, now: Messages) -> int:
    """An XOR that saves `most`, with the best further sensor added for as long as it then saves more."""
    links = graph.links
    for _ in range(links.first[relay] + 2, links.first[relay + 1]):
        added = 0
        for k in range(links.first[relay], links.first[relay + 1]):
            bit = 1 << links.sender[k]
            if not operation & bit:
                saving = listening_success(links, loss, relay, operation | bit)
                saving *= _xor_saving(graph, now, relay, operation | bit, 0)
                if saving > most:
                    most, added = saving, bit
        if not added:
            break
        operation |= added
    return operation


@inlined
def _best_operation(graph: Adjacency, loss: np.ndarray, relay: int, now: Messages) -> int:
    """For a relay that is silent in `now`: the best forward or pair, then grown while that saves more."""
    links, most, best = graph.links, -1.0, 0
    first, last = links.first[relay], links.first[relay + 1]
    for k in range(first, last):
        i = links.sender[k]
        saving = (1 - loss[k]) * now.lacking[i] * _plain_saving(graph, now, i)
        if saving > most:
            most, best = saving, 1 << i
    for k in range(first, last):
        for other in range(first, k):
            i, j = links.sender[k], links.sender[other]
            heard, a, b = (1 - loss[k]) * (1 - loss[other]), now.lacking[i], now.lacking[j]
            if heard * (now.value[i] * a * (1 - b) + now.value[j] * b * (1 - a)) > most:  # at best
                saving = heard * _xor_saving(graph, now, relay, 1 << i | 1 << j, 0)
                if saving > most:
                    most, best = saving, 1 << i | 1 << j
    return _grown(graph, loss, relay, best, most, now) if best & (best - 1) else best


@kernel
def choose_operations(
    graph: Adjacency,
    configuration: np.ndarray,
    loss: np.ndarray,
    value: np.ndarray,
    order: np.ndarray,
    now: Messages,
    start: int,
    stop: int,
) -> None:
    """Give each relay, in its (states, relays) order, the operation that saves most if its own link works."""
    for s in range(start, stop):
        _load(graph, configuration[s], loss[s], now)
        for i in span(0, len(now.value)):
            now.value[i] = value[s, i]
        for relay in order[s]:
            _assign(graph, loss[s], relay, 0, now)
            configuration[s, relay] = _best_operation(graph, loss[s], relay, now)
            _assign(graph, loss[s], relay, configuration[s, relay], now)


@entry
def link_weights(
    graph: Adjacency, configuration: np.ndarray, loss: np.ndarray, value: np.ndarray, now: Messages
) -> np.ndarray:
    """(states, links) estimates of the cost's derivative in each link's loss."""
    links, weight, plain = graph.links, np.zeros(loss.shape), np.empty(len(now.value))
    for s in range(len(loss)):
        _load(graph, configuration[s], loss[s], now)
        for i in span(0, len(plain)):
            now.value[i] = value[s, i]
        for i in range(len(plain)):
            plain[i] = _plain_saving(graph, now, i)
            weight[s, i] = plain[i] * _unforwarded(graph, now, i, -1)
        for relay in range(len(now.operation)):
            t, operation, saving = links.sensors + relay, now.operation[relay], 0.0
            if operation & (operation - 1):
                saving = _xor_saving(graph, now, relay, operation, 0)
            for k in range(links.first[relay], links.first[relay + 1]):
                i = links.sender[k]
                if operation == 1 << i:
                    saving = plain[i] * loss[s, i] * _unforwarded(graph, now, i, relay)
                if operation >> i & 1:
                    others = listening_success(links, loss[s], relay, operation & ~(1 << i))
                    weight[s, k] = saving * (1 - links.failure[t]) * (1 - loss[s, t]) * others
            weight[s, t] = (
                saving * (1 - links.failure[t]) * listening_success(links, loss[s], relay, operation)
            )
    return weight
