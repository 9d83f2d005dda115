"""The exact objective of a crew: a few nodes that transmit while all others are silent.

K holders send K packets, so there are 2^K arrival patterns however large the network is. The members sit
in the order of their numbers, sensors first, and masks here are over those seats.
"""

from typing import NamedTuple

import numpy as np

from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.worth import white_rows
from relay_gym.model.coding import Links, pattern_probabilities, recovery_table
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

EMPTY, KEEP = -1, -2  # in a move, which gives each seat a node or one of these
# What a relay may send of the sensors in its mask: any that hold slots, all that do, or all or nothing.
ANY, ALL_HOLDERS, WHOLE_MASK = range(3)
_NOISE = 1e-12  # relative decrease that counts as none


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


class SetCosts(NamedTuple):
    """The cost of each recovered set: a table, or if that is empty, what gives Tr(W P') for a few sensors.

    With white rows H, a set's rows X save Tr(S_XX^-1 G_XX), where S = H P H' + I and G = H P A' W A P H'.
    """

    table: np.ndarray  # (states, 2^M or 0)
    first: np.ndarray  # (sensors + 1,) sensor i has the rows first[i] to first[i + 1] - 1
    gram: np.ndarray  # (states, 2, rows, rows) S and G
    unobserved: np.ndarray  # (states,) the cost of recovering nothing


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


def build_set_costs(net: Network, problem: Problem) -> SetCosts:
    plant, prior, count = net.plant, problem.covariance, len(problem.spend)
    if problem.cost.ndim == 2:
        return SetCosts(problem.cost, plant.outputs.first, np.empty((count, 2, 0, 0)), np.empty(count))
    rows, weight = white_rows(plant, prior), plant.A.T @ problem.cost @ plant.A
    cross = rows @ prior
    innovation = cross @ rows.swapaxes(1, 2) + np.eye(len(plant.C))
    gram = np.stack([innovation, cross @ weight @ cross.swapaxes(1, 2)], axis=1)
    unobserved = (weight * prior + problem.cost * plant.Q).sum(axis=(1, 2))
    return SetCosts(np.empty((count, 0)), plant.outputs.first, gram, unobserved)


@compiled
def seat(roster: Roster, s: int, before: np.ndarray, move: np.ndarray, crew: Crew) -> bool:
    """Seat the nodes that a move leaves, with their first operations; False if one could do nothing."""
    node, sensors, size = crew.node, 0, 0
    for j in range(len(move)):
        t = before[j] if move[j] == KEEP else move[j]
        if t == EMPTY:
            continue
        place = size
        while place > 0 and node[place - 1] > t:
            node[place], place = node[place - 1], place - 1
        if roster.most[s, t] <= 0 or (place > 0 and node[place - 1] == t):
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
def _condition(given: np.ndarray, p: int, rows: int, out: np.ndarray) -> float:
    """Put in `out` the later rows of S and G once row p is known, and return what that row saves."""
    inverse, stake = 1 / given[0, p, p], given[1, p, p]
    for a in range(p + 1, rows):
        along = given[0, a, p] * inverse
        for b in range(p + 1, a + 1):
            across = given[0, b, p] * inverse
            out[0, a, b] = given[0, a, b] - along * given[0, b, p]
            out[1, a, b] = given[1, a, b] - along * given[1, b, p] - across * (given[1, a, p] - along * stake)
    return stake * inverse


@compiled
def tabulate(costs: SetCosts, s: int, crew: Crew) -> float:
    """Fill `crew.cost`, and return that of recovering all its sensors."""
    sensors, rows = crew.size[0], 0
    if costs.table.shape[1]:
        for x in range(1 << sensors):
            mask = 0
            for i in range(sensors):
                mask |= (x >> i & 1) << crew.node[i]
            crew.cost[x] = costs.table[s, mask]
        return crew.cost[(1 << sensors) - 1]

    for i in range(sensors):
        for row in range(costs.first[crew.node[i]], costs.first[crew.node[i] + 1]):
            crew.row[rows], rows = row, rows + 1
    for a in span(0, rows):
        for b in span(0, a + 1):
            crew.gram[0, 0, a, b] = costs.gram[s, 0, crew.row[a], crew.row[b]]
            crew.gram[0, 1, a, b] = costs.gram[s, 1, crew.row[a], crew.row[b]]
    crew.cost[0], start = costs.unobserved[s], 0
    for i in range(sensors):  # add sensor i to each set of earlier ones
        stop = start + costs.first[crew.node[i] + 1] - costs.first[crew.node[i]]
        for x in range(1 << i):
            grown, cost = x | 1 << i, crew.cost[x]
            for p in range(start, stop):
                cost -= _condition(crew.gram[x if p == start else grown], p, rows, crew.gram[grown])
            crew.cost[grown] = cost
        start = stop
    return crew.cost[(1 << sensors) - 1]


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
