"""The exact objective of a crew: a few nodes that transmit while all others are silent.

K holders send K packets, so there are 2^K arrival patterns however large the network is. The members sit
in the order of their numbers, sensors first, and masks here are over those seats.
"""

from typing import NamedTuple

import numpy as np

from baselines.optimiser.problem import Problem, Solution
from relay_gym.model.coding import Links, pattern_probabilities, recovery_table
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

EMPTY, KEEP = -1, -2  # in a move, which gives each seat a node or one of these
# What a relay may send of the sensors in its mask: any that hold slots, all that do, or all or nothing.
ANY, ALL_HOLDERS, WHOLE_MASK = range(3)
_NOISE = 1e-13  # relative decrease that counts as none


class Operations(NamedTuple):
    """What the relays may do."""

    masks: np.ndarray  # (states, relays)
    rule: int

    def take(self, rows: np.ndarray | slice) -> "Operations":
        return Operations(self.masks[rows], self.rule)


class Roster(NamedTuple):
    """Who can join a crew in each state."""

    links: Links
    listening: np.ndarray  # (relays, sensors) the link on which a relay hears a sensor
    operations: Operations
    most: np.ndarray  # (states, transmitters) power; a node with none cannot hold a slot


class Crew(NamedTuple):
    """Room for one crew, with K seats."""

    size: np.ndarray  # (2,) how many sensors it has, and how many members
    node: np.ndarray  # (K,)
    heard: np.ndarray  # (K,) in a relay's seat, the sensors that it may use
    operation: np.ndarray  # (K,) and those that it does
    link: np.ndarray  # (K, K) at [j, j] the link from seat j to the gateway, at [j, i] that from i to j
    loss: np.ndarray  # (K, K) of those links
    power: np.ndarray  # (K,)
    most: np.ndarray  # (K,)
    packet_loss: np.ndarray  # (K,)
    cost: np.ndarray  # (2^K,) of each set of its sensors
    recovered: np.ndarray  # (2^K,) by each arrival pattern
    chance: np.ndarray  # (2^K,) of each
    row: np.ndarray  # (most rows,) of its sensors
    gram: np.ndarray  # (2^K, 2, most rows, most rows) lower triangles of S and G, given each set


def crew_space(net: Network) -> Crew:
    seats = net.limits.slots
    rows = int(np.sort(np.diff(net.plant.outputs.first))[-seats:].sum())
    node, heard, operation = np.zeros((3, seats), np.int64)
    power, most, packet_loss = np.zeros((3, seats))
    return Crew(
        np.zeros(2, np.int64),
        node,
        heard,
        operation,
        link=np.zeros((seats, seats), np.int64),
        loss=np.zeros((seats, seats)),
        power=power,
        most=most,
        packet_loss=packet_loss,
        cost=np.zeros(2**seats),
        recovered=np.zeros(2**seats, np.int32),
        chance=np.zeros(2**seats),
        row=np.zeros(rows, np.int64),
        gram=np.empty((2 ** min(seats, net.sensors), 2, rows, rows)),
    )


def build_roster(net: Network, problem: Problem, operations: Operations) -> Roster:
    listening = np.zeros((net.relays, net.sensors), np.int64)
    listening[net.listener, net.speaker] = net.transmitters + np.arange(len(net.speaker))
    masks = np.require(operations.masks, np.int64, ["C", "W"])
    return Roster(net.links, listening, Operations(masks, operations.rule), problem.most)


@compiled
def seat(roster: Roster, s: int, before: np.ndarray, move: np.ndarray, crew: Crew) -> bool:
    """Seat the nodes that a move leaves, with their first operations.

    False if a member could do nothing, or if the move brings in a node that had a seat before.
    """
    node, sensors, size = crew.node, 0, 0
    for j in range(len(move)):
        t = before[j] if move[j] == KEEP else move[j]
        if t == EMPTY:
            continue
        for i in range(0 if move[j] == KEEP else len(before)):
            if before[i] == t:
                return False
        place = size
        while place > 0 and node[place - 1] > t:
            node[place], place = node[place - 1], place - 1
        if roster.most[s, t] <= 0:
            return False
        node[place], size, sensors = t, size + 1, sensors + (t < roster.links.sensors)
    crew.size[0], crew.size[1] = sensors, size
    for j in range(size):
        crew.link[j, j], crew.most[j], crew.heard[j] = node[j], roster.most[s, node[j]], 0
        if j >= sensors:
            relay = node[j] - roster.links.sensors
            unmet = roster.operations.masks[s, relay]
            for i in range(sensors):
                crew.link[j, i] = roster.listening[relay, node[i]]
                crew.heard[j] |= (unmet >> node[i] & 1) << i
                unmet &= ~(1 << node[i])
            if crew.heard[j] == 0 or (unmet != 0 and roster.operations.rule == WHOLE_MASK):
                return False
        crew.operation[j] = crew.heard[j]
    return True


@inlined
def next_operations(rule: int, crew: Crew) -> bool:
    """Go on to the relays' next operations, like an odometer; False after the last."""
    for j in range(crew.size[0], crew.size[1] if rule == ANY else 0):
        crew.operation[j] = (crew.operation[j] - 1) & crew.heard[j]
        if crew.operation[j]:
            return True
        crew.operation[j] = crew.heard[j]
    return False


@inlined
def decode_patterns(crew: Crew) -> None:
    """Fill `crew.recovered` for its present operations."""
    recovery_table(crew.size[0], crew.operation[crew.size[0] : crew.size[1]], crew.recovered)


@inlined
def look_up_losses(loss: np.ndarray, crew: Crew) -> None:
    """Take the losses of the crew's links from those of the network's."""
    for j in range(crew.size[1]):
        crew.loss[j, j] = loss[crew.link[j, j]]
        for i in range(crew.size[0] if crew.heard[j] else 0):
            crew.loss[j, i] = loss[crew.link[j, i]]


@compiled
def expected_cost(failure: np.ndarray, crew: Crew) -> float:
    """The objective at `crew.loss`, after `tabulate` and `decode_patterns`."""
    sensors, size, total = crew.size[0], crew.size[1], 0.0
    for j in range(size):
        loss = crew.loss[j, j]
        if j >= sensors:
            loss += (1 - loss) * failure[crew.node[j]]
            for i in range(sensors):
                loss += (1 - loss) * crew.loss[j, i] if crew.operation[j] >> i & 1 else 0.0
        crew.packet_loss[j] = loss
    pattern_probabilities(crew.packet_loss[:size], crew.chance)
    for x in span(0, 1 << size):
        total += crew.chance[x] * crew.cost[np.uint32(crew.recovered[x])]
    return total


@inlined
def beats(value: float, best: float) -> bool:
    return value + _NOISE * abs(value) < best


@compiled
def record(sensors: int, crew: Crew, value: float, s: int, best: Solution) -> None:
    """Make the crew's present operations and powers the decision of state s."""
    best.value[s] = value
    for t in range(best.power.shape[1]):
        best.power[s, t] = 0.0
    for relay in range(best.configuration.shape[1]):
        best.configuration[s, relay] = 0
    for j in range(crew.size[1]):
        best.power[s, crew.node[j]] = crew.power[j]
        for i in range(crew.size[0] if j >= crew.size[0] else 0):
            best.configuration[s, crew.node[j] - sensors] |= (crew.operation[j] >> i & 1) << crew.node[i]
