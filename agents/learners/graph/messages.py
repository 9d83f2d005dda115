"""Messages between sensors and relays: who is likely to be missed, and what each link is worth.

They stand in for the sum over arrival patterns. An XOR is taken to reveal a sensor only when all its
other inputs came plainly: directly, or forwarded. Longer chains are rare, and leaving them out keeps a
loop of relays from vouching for itself.
"""

from typing import NamedTuple

import numpy as np

from baselines.optimiser.objective import listening_success
from relay_gym.model.coding import Links, relay_loss
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, inlined, kernel, span


class Wiring(NamedTuple):
    """Who hears whom, both ways round."""

    links: Links
    first: (
        np.ndarray
    )  # (sensors + 1,) sensor i is heard by listeners[first[i]] to listeners[first[i + 1] - 1]
    listeners: np.ndarray  # (listening links,)


class Chances(NamedTuple):
    """Room for one state."""

    operation: np.ndarray  # (relays,) masks
    arrives: np.ndarray  # (relays,) that the relay's packet does
    lacking: np.ndarray  # (sensors,) that no plain copy of the measurement arrives
    worth: np.ndarray  # (sensors,) of the measurement


def build_wiring(net: Network) -> Wiring:
    first = np.append(0, np.cumsum(np.bincount(net.speaker, minlength=net.sensors)))
    return Wiring(net.links, first, net.listener[np.argsort(net.speaker, kind="stable")])


def chance_space(net: Network) -> Chances:
    return Chances(np.zeros(net.relays, np.int64), np.zeros(net.relays), *np.zeros((2, net.sensors)))


@inlined
def _xors(operation: int, sensor: int) -> bool:
    return (operation >> sensor & 1 != 0) & (operation != 1 << sensor)


@inlined
def _unforwarded(wiring: Wiring, now: Chances, sensor: int, skip: int) -> float:
    """The chance that no relay, leaving out `skip`, delivers a plain copy."""
    chance = 1.0
    for place in span(wiring.first[sensor], wiring.first[sensor + 1]):
        relay = wiring.listeners[place]
        chance *= 1 - now.arrives[relay] * ((now.operation[relay] == 1 << sensor) & (relay != skip))
    return chance


@inlined
def _all_plain(links: Links, now: Chances, relay: int, mask: int) -> float:
    """The chance that all sensors in the mask, which the relay hears, arrive plainly."""
    chance = 1.0
    for k in span(links.first[relay], links.first[relay + 1]):
        chance *= 1 - now.lacking[links.sender[k]] * (mask >> links.sender[k] & 1)
    return chance


@inlined
def _unrevealed(wiring: Wiring, now: Chances, sensor: int, given: int, skip: int) -> float:
    """The chance that no XOR, leaving out `skip`, reveals the sensor when the others in `given` are known."""
    chance, settled = 1.0, given | 1 << sensor
    for place in span(wiring.first[sensor], wiring.first[sensor + 1]):
        relay = wiring.listeners[place]
        if _xors(now.operation[relay], sensor) & (relay != skip):
            needed = now.operation[relay] & ~settled
            chance *= 1 - now.arrives[relay] * _all_plain(wiring.links, now, relay, needed)
    return chance


@compiled
def _xor_saving(wiring: Wiring, now: Chances, relay: int, operation: int, known: int) -> float:
    """What the relay's XOR saves if it arrives, when the sensors in the mask `known` came plainly."""
    links, total, unknown = wiring.links, 0.0, operation & ~known
    for k in span(links.first[relay], links.first[relay + 1]):
        i = links.sender[k]
        if unknown >> i & 1:
            needed = now.lacking[i] * _unrevealed(wiring, now, i, operation, relay)
            total += now.worth[i] * needed * _all_plain(links, now, relay, unknown & ~(1 << i))
    return total


@inlined
def _plain_saving(wiring: Wiring, now: Chances, sensor: int) -> float:
    """What a sensor's only plain copy saves: its own measurement, and those that it unlocks from XORs."""
    total = now.worth[sensor] * _unrevealed(wiring, now, sensor, 0, -1)
    for place in span(wiring.first[sensor], wiring.first[sensor + 1]):
        relay = wiring.listeners[place]
        if _xors(now.operation[relay], sensor):
            total += now.arrives[relay] * _xor_saving(wiring, now, relay, now.operation[relay], 1 << sensor)
    return total


@compiled
def _load(wiring: Wiring, configuration: np.ndarray, loss: np.ndarray, now: Chances) -> None:
    for relay in range(len(configuration)):
        now.operation[relay] = configuration[relay]
        now.arrives[relay] = 1 - relay_loss(wiring.links, loss, relay, configuration[relay])
    for i in range(len(now.lacking)):
        now.lacking[i] = loss[i] * _unforwarded(wiring, now, i, -1)


@entry
def miss_probabilities(
    wiring: Wiring, configuration: np.ndarray, loss: np.ndarray, now: Chances
) -> np.ndarray:
    """(states, sensors) chances of not being recovered, for masks and (states, links) losses."""
    miss = np.empty((len(loss), len(now.lacking)))
    for s in range(len(loss)):
        _load(wiring, configuration[s], loss[s], now)
        for i in range(miss.shape[1]):
            miss[s, i] = now.lacking[i] * _unrevealed(wiring, now, i, 0, -1)
    return miss


@inlined
def _assign(wiring: Wiring, loss: np.ndarray, relay: int, operation: int, now: Chances) -> None:
    links = wiring.links
    changed = now.operation[relay] | operation
    now.operation[relay], now.arrives[relay] = operation, 1 - relay_loss(links, loss, relay, operation)
    for k in span(links.first[relay], links.first[relay + 1]):
        i = links.sender[k]
        if changed >> i & 1:
            now.lacking[i] = loss[i] * _unforwarded(wiring, now, i, -1)


@compiled
def _grown(wiring: Wiring, loss: np.ndarray, relay: int, operation: int, most: float, now: Chances) -> int:
    """An XOR that saves `most`, with the best further sensor added for as long as it then saves more."""
    links = wiring.links
    for _ in range(links.first[relay] + 2, links.first[relay + 1]):
        added = 0
        for k in range(links.first[relay], links.first[relay + 1]):
            bit = 1 << links.sender[k]
            if not operation & bit:
                saving = listening_success(links, loss, relay, operation | bit)
                saving *= _xor_saving(wiring, now, relay, operation | bit, 0)
                if saving > most:
                    most, added = saving, bit
        if not added:
            break
        operation |= added
    return operation


@inlined
def _best_operation(wiring: Wiring, loss: np.ndarray, relay: int, now: Chances) -> int:
    """For a relay that is silent in `now`: the best forward or pair, then grown while that saves more."""
    links, most, best = wiring.links, -1.0, 0
    first, last = links.first[relay], links.first[relay + 1]
    for k in range(first, last):
        i = links.sender[k]
        saving = (1 - loss[k]) * now.lacking[i] * _plain_saving(wiring, now, i)
        if saving > most:
            most, best = saving, 1 << i
    for k in range(first, last):
        for other in range(first, k):
            i, j = links.sender[k], links.sender[other]
            heard, a, b = (1 - loss[k]) * (1 - loss[other]), now.lacking[i], now.lacking[j]
            if heard * (now.worth[i] * a * (1 - b) + now.worth[j] * b * (1 - a)) > most:  # at best
                saving = heard * _xor_saving(wiring, now, relay, 1 << i | 1 << j, 0)
                if saving > most:
                    most, best = saving, 1 << i | 1 << j
    return _grown(wiring, loss, relay, best, most, now) if best & (best - 1) else best


@kernel
def choose_operations(
    wiring: Wiring,
    configuration: np.ndarray,
    loss: np.ndarray,
    worth: np.ndarray,
    order: np.ndarray,
    now: Chances,
    start: int,
    stop: int,
) -> None:
    """Give each relay, in its (states, relays) order, the operation that saves most if its own link works."""
    for s in range(start, stop):
        _load(wiring, configuration[s], loss[s], now)
        for i in span(0, len(now.worth)):
            now.worth[i] = worth[s, i]
        for relay in order[s]:
            _assign(wiring, loss[s], relay, 0, now)
            configuration[s, relay] = _best_operation(wiring, loss[s], relay, now)
            _assign(wiring, loss[s], relay, configuration[s, relay], now)


@entry
def link_weights(
    wiring: Wiring, configuration: np.ndarray, loss: np.ndarray, worth: np.ndarray, now: Chances
) -> np.ndarray:
    """(states, links) estimates of the cost's derivative in each link's loss."""
    links, weight, plain = wiring.links, np.zeros(loss.shape), np.empty(len(now.worth))
    for s in range(len(loss)):
        _load(wiring, configuration[s], loss[s], now)
        for i in span(0, len(plain)):
            now.worth[i] = worth[s, i]
        for i in range(len(plain)):
            plain[i] = _plain_saving(wiring, now, i)
            weight[s, i] = plain[i] * _unforwarded(wiring, now, i, -1)
        for relay in range(len(now.operation)):
            t, operation, saving = links.sensors + relay, now.operation[relay], 0.0
            if operation & (operation - 1):
                saving = _xor_saving(wiring, now, relay, operation, 0)
            for k in range(links.first[relay], links.first[relay + 1]):
                i = links.sender[k]
                if operation == 1 << i:
                    saving = plain[i] * loss[s, i] * _unforwarded(wiring, now, i, relay)
                if operation >> i & 1:
                    others = listening_success(links, loss[s], relay, operation & ~(1 << i))
                    weight[s, k] = saving * (1 - links.failure[t]) * (1 - loss[s, t]) * others
            weight[s, t] = (
                saving * (1 - links.failure[t]) * listening_success(links, loss[s], relay, operation)
            )
    return weight
