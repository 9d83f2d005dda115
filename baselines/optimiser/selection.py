"""Choosing operations at fixed powers, one group of relays at a time."""

import math
from collections.abc import Sequence

import numpy as np

from baselines.optimiser.branch_and_bound import best_operations, build_lattice
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.expectation import next_costs
from relay_gym.model.coding import Links, relay_loss
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import Network, as_masks, network
from relay_gym.runtime.jit import entry
from relay_gym.scenario import Scenario
from relay_gym.state import States

MAX_SENSORS = 16
MAX_LINKS = 26  # the search's tables have at most 2^(sensors + listening links) entries


@entry
def _operation_losses(links: Links, loss: np.ndarray, relays: np.ndarray, masks: np.ndarray) -> np.ndarray:
    result = np.empty((len(loss), len(masks)))
    for s in range(len(loss)):
        for index in range(len(masks)):
            result[s, index] = relay_loss(links, loss[s], relays[index], masks[index])
    return result


class Group:
    """Some relays, scored on what is recovered of some sensors as if there were no others."""

    def __init__(
        self, net: Network, relays: Sequence[int], sensors: Sequence[int], method: str, instead: str
    ) -> None:
        links = len(sensors) + sum(len(net.heard[relay]) for relay in relays)
        if len(sensors) > MAX_SENSORS or links > MAX_LINKS:
            count = rounded_count(math.prod(net.operation_counts[relay] for relay in relays))
            raise UnsupportedError(
                f"{method} would search {count} configurations over {len(sensors)} coupled sensors and "
                f"{links} links from them; its limit is {MAX_SENSORS} sensors and {MAX_LINKS} links. "
                f"Use {instead}"
            )
        self.net, self.relays, self.sensors = net, list(relays), list(sensors)
        self.operations = [net.operations(relay) for relay in relays]
        self._owner = np.repeat(self.relays, [len(masks) for masks in self.operations])
        self._masks = np.concatenate(self.operations)
        self.sets = np.zeros(1, np.int64)  # the group's subsets, as masks over all sensors
        for bit in as_masks([1 << i for i in sensors]):
            self.sets = np.concatenate([self.sets, self.sets | bit])
        local = (
            sum((masks >> i & 1) << place for place, i in enumerate(sensors)) for masks in self.operations
        )
        self._local = tuple(tuple(np.asarray(masks).tolist()) for masks in local)

    def choose(self, loss: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """The (states, group's relays) best masks, from (states, links) losses and a table over `sets`."""
        packet_loss = _operation_losses(self.net.links, loss, self._owner, self._masks)
        lattice = build_lattice(len(self.sensors), self._local)
        return self._masks[
            best_operations(lattice, loss[:, self.sensors], packet_loss, cost) + lattice.first[:-1]
        ]


def independent_groups(net: Network, coupled: np.ndarray) -> list[Group]:
    """Groups that share no relay, sensor or `coupled` (n, n) states, so that their costs simply add."""
    from scipy.sparse.csgraph import connected_components

    n, m = net.states, net.sensors
    graph = np.zeros((n + net.transmitters,) * 2, bool)
    graph[:n, :n] = coupled | (net.plant.A != 0) | (net.plant.Q != 0) | (net.cost.weight != 0)
    np.logical_or.at(graph[n : n + m, :n], net.plant.owner, net.plant.C != 0)
    graph[n + m + net.listener, n + net.speaker] = True
    label = connected_components(graph, directed=False)[1][n:]
    members = (
        [np.flatnonzero(part == one).tolist() for part in (label[m:], label[:m])]
        for one in np.unique(label[m:])
    )
    return [
        Group(net, relays, sensors, "exhaustive", "local-search or per-relay") for relays, sensors in members
    ]


def select(scenario: Scenario, groups: Sequence[Group], states: States, power: np.ndarray) -> np.ndarray:
    """The (states, relays) masks with the least expected cost in each group."""
    net = network(scenario)
    loss = link_losses(belief(scenario, states.gain), net.links.sender, power)
    configuration = np.zeros((len(power), net.relays), np.int64)
    for group in groups:
        rows = max(1, 2**22 // len(group.sets))  # bounds the memory of the cost tables
        for part in (slice(start, start + rows) for start in range(0, len(power), rows)):
            cost = next_costs(net, states.covariance[part], group.sets)
            configuration[part, group.relays] = group.choose(loss[part], cost)
    return configuration
