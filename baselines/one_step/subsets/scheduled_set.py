"""The exact objective of a scheduled set: a few nodes that transmit while all others are silent.

K nodes send K packets, so there are 2^K arrival patterns however large the network is. The members take the
slots in the order of their numbers, sensors first, and masks here are over those slots.
"""

from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.objective import Patterns, load_costs, pattern_space
from baselines.one_step.problem import ANY, WHOLE_MASK, Problem, Request
from relay_gym.model.knowledge import link_losses
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.patterns import mean_over_patterns
from relay_gym.runtime.jit import compiled, inlined

EMPTY, KEEP = -1, -2  # in a move, which gives each slot a node or one of these


class Candidates(NamedTuple):
    """Who can join a set in each state."""

    links: Links
    listening: np.ndarray  # (relays, sensors) the link on which a relay hears a sensor
    rule: int
    masks: np.ndarray  # (states, relays) the sensors that the rule lets each use
    most: np.ndarray  # (states, transmitters) power; a node with none cannot be scheduled
    least_loss: np.ndarray  # (states, links) with the sender at its most
    least_penalty: np.ndarray  # (states,) no set pays less for its power


class ScheduledSet(NamedTuple):
    """Room for one set, with K slots."""

    size: np.ndarray  # (2,) how many sensors it has, and how many members
    node: np.ndarray  # (K,)
    heard: np.ndarray  # (K,) in a relay's slot, the sensors that it may use
    operation: np.ndarray  # (K,) and those that it does
    link: np.ndarray  # (K, K) at [j, j] the link from slot j to the gateway, at [j, i] that from i to j
    loss: np.ndarray  # (K, K) of those links
    power: np.ndarray  # (K,)
    most: np.ndarray  # (K,)
    packet_loss: np.ndarray  # (K,)
    cost: np.ndarray  # (2^K,) of each set of its sensors
    patterns: Patterns
    row: np.ndarray  # (most rows,) of its sensors
    gram: np.ndarray  # (2^K, 2, most rows, most rows) lower triangles of S and G, given each set


def first_rows(net: Network) -> np.ndarray:
    """(sensors + 1,) where each sensor's outputs begin. A local estimate counts as one."""
    return np.arange(net.sensors + 1) if net.estimator.by_age else net.plant.outputs.first


def set_space(net: Network) -> ScheduledSet:
    slots = net.limits.slots
    rows = int(np.sort(np.diff(first_rows(net)))[-slots:].sum())
    node, heard, operation = np.zeros((3, slots), np.int64)
    power, most, packet_loss = np.zeros((3, slots))
    return ScheduledSet(
        np.zeros(2, np.int64),
        node,
        heard,
        operation,
        link=np.zeros((slots, slots), np.int64),
        loss=np.zeros((slots, slots)),
        power=power,
        most=most,
        packet_loss=packet_loss,
        cost=np.zeros(2**slots),
        patterns=pattern_space(slots),
        row=np.zeros(rows, np.int64),
        gram=np.empty((2 ** min(slots, net.sensors), 2, rows, rows)),
    )


def build_candidates(net: Network, problem: Problem, request: Request) -> Candidates:
    listening = np.zeros((net.relays, net.sensors), np.int64)
    listening[net.listener, net.speaker] = net.transmitters + np.arange(len(net.speaker))
    masks, most = np.require(request.allowed(net, len(problem.spend)), np.int64, ["C", "W"]), problem.most
    least_loss = link_losses(problem.belief, net.links.sender, most)
    return Candidates(net.links, listening, request.rule, masks, most, least_loss, np.zeros(len(most)))


@compiled
def fill_slots(
    candidates: Candidates, s: int, before: np.ndarray, move: np.ndarray, subset: ScheduledSet
) -> bool:
    """Schedule the nodes that a move leaves, with their first operations.

    False if a member could do nothing, or if the move brings in a node that had a slot before.
    """
    node, sensors, size = subset.node, 0, 0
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
        if candidates.most[s, t] <= 0:
            return False
        node[place], size, sensors = t, size + 1, sensors + (t < candidates.links.sensors)
    subset.size[0], subset.size[1] = sensors, size
    for j in range(size):
        subset.link[j, j], subset.most[j], subset.heard[j] = node[j], candidates.most[s, node[j]], 0
        if j >= sensors:
            relay = node[j] - candidates.links.sensors
            unmet = candidates.masks[s, relay]
            for i in range(sensors):
                subset.link[j, i] = candidates.listening[relay, node[i]]
                subset.heard[j] |= (unmet >> node[i] & 1) << i
                unmet &= ~(1 << node[i])
            if subset.heard[j] == 0 or (unmet != 0 and candidates.rule == WHOLE_MASK):
                return False
        subset.operation[j] = subset.heard[j]
    return True


@inlined
def next_operations(rule: int, subset: ScheduledSet) -> bool:
    """Go on to the relays' next operations, like an odometer; False after the last."""
    for j in range(subset.size[0], subset.size[1] if rule == ANY else 0):
        subset.operation[j] = (subset.operation[j] - 1) & subset.heard[j]
        if subset.operation[j]:
            return True
        subset.operation[j] = subset.heard[j]
    return False


@inlined
def load_operations(loss: np.ndarray, subset: ScheduledSet) -> None:
    """Give each arrival pattern its cost, after `tabulate`; and the set's links the network's `loss`."""
    sensors, size = subset.size[0], subset.size[1]
    load_costs(sensors, subset.operation[sensors:size], subset.cost, subset.patterns)
    for j in range(size):
        subset.loss[j, j] = loss[subset.link[j, j]]
        for i in range(sensors if subset.heard[j] else 0):
            subset.loss[j, i] = loss[subset.link[j, i]]


@compiled
def set_cost(failure: np.ndarray, subset: ScheduledSet) -> float:
    """The objective at `subset.loss`, after `load_operations`."""
    sensors, size = subset.size[0], subset.size[1]
    for j in range(size):
        loss = subset.loss[j, j]
        if j >= sensors:
            loss += (1 - loss) * failure[subset.node[j]]
            for i in range(sensors):
                loss += (1 - loss) * subset.loss[j, i] if subset.operation[j] >> i & 1 else 0.0
        subset.packet_loss[j] = loss
    return mean_over_patterns(subset.packet_loss[:size], subset.patterns.partial)
