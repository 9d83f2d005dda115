"""The best configuration at equal power, by `branch_and_bound` in each independent group of relays.

Groups that share no relay, sensor, state or entry of W have costs that add, so they are searched apart.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from baselines.one_step.problem import CostTable, Problem, Request, Solution, WeightedTrace
from baselines.one_step.size import chunks, for_larger_networks
from baselines.one_step.xor.branch_and_bound import best_operations, list_subspaces
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.expectation import outcome_probabilities
from relay_gym.model.knowledge import link_losses
from relay_gym.model.links import Links, as_masks
from relay_gym.model.network import Network
from relay_gym.model.relaying.xor import relay_loss
from relay_gym.model.spending.limits import shared
from relay_gym.runtime.jit import entry

MAX_SENSORS = 16
MAX_LINKS = 26  # the search's tables have at most 2^(sensors + listening links) entries
_COSTS = 2**22  # at a time


@entry
def _operation_losses(links: Links, loss: np.ndarray, relays: np.ndarray, masks: np.ndarray) -> np.ndarray:
    result = np.empty((len(loss), len(masks)))
    for s in range(len(loss)):
        for index in range(len(masks)):
            result[s, index] = relay_loss(links, loss[s], relays[index], masks[index])
    return result


class RelayGroup:
    """Some relays, scored on what is recovered of some sensors as if there were no others."""

    def __init__(self, net: Network, relays: Sequence[int], sensors: Sequence[int]) -> None:
        self.net, self.relays, self.sensors = net, list(relays), list(sensors)
        operations = [net.links.operations(relay) for relay in relays]
        self._owner = np.repeat(self.relays, [len(masks) for masks in operations])
        self._masks = np.concatenate(operations)
        self.sets = np.zeros(1, np.int64)  # the group's subsets, as masks over all sensors
        for bit in as_masks([1 << i for i in sensors]):
            self.sets = np.concatenate([self.sets, self.sets | bit])
        local = (sum((masks >> i & 1) << place for place, i in enumerate(sensors)) for masks in operations)
        self._local = tuple(tuple(np.asarray(masks).tolist()) for masks in local)

    def choose(self, loss: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """The (states, group's relays) best masks, from (states, links) losses and a table over `sets`."""
        packet_loss = _operation_losses(self.net.links, loss, self._owner, self._masks)
        subspaces = list_subspaces(len(self.sensors), self._local)
        chosen = best_operations(subspaces, loss[:, self.sensors], packet_loss, cost)
        return self._masks[chosen + subspaces.first[:-1]]


@functools.lru_cache(maxsize=8)
def _groups(net: Network, coupled_states: bytes, caller: str) -> list[RelayGroup]:
    from scipy.sparse.csgraph import connected_components

    if not net.relays:
        return []
    n, m, groups = 1 if net.estimator.by_age else net.states, net.sensors, []
    graph = np.zeros((n + net.transmitters,) * 2, bool)
    coupled = np.resize(np.frombuffer(coupled_states, bool), (n, n))
    if net.estimator.by_age:  # the plants are separate, unless the cost couples them all
        graph[n : n + m, :n] = coupled
    else:
        graph[:n, :n] = coupled | (net.plant.A != 0) | (net.plant.Q != 0) | (net.cost.weight != 0)
        np.logical_or.at(graph[n : n + m, :n], net.plant.owner, net.plant.C != 0)
    graph[n + m + net.listener, n + net.speaker] = True
    label = connected_components(graph, directed=False)[1][n:]
    for one in np.unique(label[m:]):
        relays, sensors = (np.flatnonzero(part == one).tolist() for part in (label[m:], label[:m]))
        links = len(sensors) + sum(len(net.heard[relay]) for relay in relays)
        if len(sensors) > MAX_SENSORS or links > MAX_LINKS:
            count = rounded_count(math.prod(net.operation_counts[relay] for relay in relays))
            raise UnsupportedError(
                f"{caller} would search {count} configurations over {len(sensors)} coupled sensors and "
                f"{links} links from them; its limit is {MAX_SENSORS} sensors and {MAX_LINKS} links. "
                f"Use {for_larger_networks(net)}"
            )
        groups.append(RelayGroup(net, relays, sensors))
    return groups


def independent_groups(net: Network, request: Request) -> list[RelayGroup]:
    """The groups to search apart. It refuses one that is too large."""
    return _groups(net, np.asarray(request.coupled).tobytes(), request.caller)


def search(net: Network, problem: Problem, request: Request) -> Solution:
    """Only a table of costs gives values. Others are NaN, as the whole objective is never formed."""
    cost, power = problem.cost, shared(np.ones(problem.cap.shape), problem.spend, problem.cap)
    coupled = np.array(isinstance(cost, CostTable))  # a table of costs may couple anything
    if isinstance(cost, WeightedTrace):
        coupled = np.logical_or(problem.covariance, cost.weight).any(axis=0) | request.coupled
    loss = link_losses(problem.belief, net.links.sender, power)
    configuration = np.zeros((len(power), net.relays), np.int64)
    for group in _groups(net, coupled.tobytes(), request.caller):
        for part in chunks(len(power), _COSTS // len(group.sets)):
            table = type(cost)(cost[0][part]).of(net, problem.covariance[part], group.sets)
            configuration[part, group.relays] = group.choose(loss[part], table)
    if not isinstance(cost, CostTable):
        return Solution(configuration, power, np.full(len(power), np.nan))
    chance = outcome_probabilities(net, problem.belief, configuration, power)
    return Solution(configuration, power, (chance * cost.table).sum(axis=1))
