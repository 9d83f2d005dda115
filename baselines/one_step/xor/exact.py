"""The `Objective` of a local search, summed over every arrival pattern."""

import numpy as np

from baselines.one_step.descent.objective import (
    Losses,
    Patterns,
    event_losses,
    load_costs,
    load_packets,
    objective_space,
    weigh_links,
)
from relay_gym.model.links import Links, operation_mask
from relay_gym.model.network import Network
from relay_gym.model.relaying.patterns import loss_derivatives, mean_over_patterns, pattern_probabilities
from relay_gym.model.relaying.xor import packet_losses, recovery_table
from relay_gym.runtime.jit import compiled, entry, inlined, span
from relay_gym.runtime.threads import in_parallel

_NOISE = 1e-12  # a relay changes its operation only to save this share of the cost


@entry
def _weigh(
    links: Links,
    cost: np.ndarray,
    configuration: np.ndarray,
    loss: np.ndarray,
    room: tuple[Losses, Patterns],
    out: tuple[np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    (losses, patterns), (value, weight), packets = room, out, len(links.failure)
    for s in range(start, stop):
        for k in range(len(links.sender)):
            losses.link[k] = loss[s, k]
        load_costs(links.sensors, configuration[s], cost[s], patterns)
        load_packets(links, configuration[s], losses)
        event_losses(packets, losses.link, losses)
        value[s] = mean_over_patterns(losses.event, patterns.partial)
        loss_derivatives(losses.event, patterns.partial, patterns.chance, losses.event_weight)
        weigh_links(packets, losses)
        for k in range(len(links.sender)):
            weight[s, k] = losses.link_weight[k]


@inlined
def listening_success(links: Links, loss: np.ndarray, relay: int, operation: int) -> float:
    """The chance that a relay hears all that the operation needs."""
    chance = 1.0
    for k in range(links.first[relay], links.first[relay + 1]):
        if operation >> links.sender[k] & 1:
            chance *= 1 - loss[k]
    return chance


@compiled
def _mean_with(
    cost: np.ndarray,
    known: np.ndarray,
    more: np.ndarray,
    relayed: np.ndarray,
    direct: np.ndarray,
    room: np.ndarray,
) -> float:
    """The mean cost of two recovery tables together, given the chances of their rows and columns."""
    sets = span(0, len(cost))
    room[:] = 0.0
    for row in range(len(relayed)):
        chance, first, second = relayed[row], known[row * len(cost) :], more[row * len(cost) :]
        if chance > 0:
            for x in sets:
                room[x] += chance * cost[first[x] | second[x]]
    total = 0.0
    for x in sets:
        total += direct[x] * room[x]
    return total


@compiled
def _fold_forwards(
    configuration: np.ndarray, left_out: int, packet_loss: np.ndarray, xors: np.ndarray, xor_loss: np.ndarray
) -> int:
    """List the other relays that XOR, and return how many there are.

    A forwarded packet is as good as a direct one, so it lowers its sensor's entry of `packet_loss`
    instead. That halves the patterns to sum.
    """
    sensors, count = len(packet_loss) - len(configuration), 0
    for relay in range(len(configuration)):
        operation, loss = configuration[relay], packet_loss[sensors + relay]
        if relay == left_out:
            continue
        if operation & (operation - 1):
            xors[count], xor_loss[count], count = operation, loss, count + 1
        for i in range(sensors):
            packet_loss[i] *= loss if operation == 1 << i else 1.0
    return count


@entry
def _choose_operations(
    links: Links, cost: np.ndarray, loss: np.ndarray, order: np.ndarray, configuration: np.ndarray
) -> None:
    sensors, relays = links.sensors, configuration.shape[1]
    packet_loss, direct, room = np.empty(sensors + relays), np.empty(1 << sensors), np.empty(1 << sensors)
    xors, xor_loss, chances = np.empty(relays, np.int64), np.empty(relays), np.empty(1 << relays)
    known, more = np.empty(len(chances) << sensors, np.uint16), np.empty(len(chances) << sensors, np.uint16)
    for s in range(len(cost)):
        for relay in order[s]:
            packet_losses(links, loss[s], configuration[s], packet_loss)
            count = _fold_forwards(configuration[s], relay, packet_loss, xors, xor_loss)
            others, relayed = xors[:count], chances[: 1 << count]
            pattern_probabilities(packet_loss[:sensors], direct)
            pattern_probabilities(xor_loss[:count], relayed)
            recovery_table(sensors, others, known)
            without = _mean_with(cost[s], known, known, relayed, direct, room)
            held, most = configuration[s, relay], -np.inf
            for index in range((1 << (links.first[relay + 1] - links.first[relay])) - 1):
                operation = operation_mask(links, relay, index)
                recovery_table(sensors, others, more, operation)
                saving = without - _mean_with(cost[s], known, more, relayed, direct, room)
                saving *= listening_success(links, loss[s], relay, operation)
                saving += _NOISE * abs(without) * (operation == held)
                if saving > most:
                    most, configuration[s, relay] = saving, operation


class ExactObjective:
    """For a (states, 2^M) table of costs."""

    def __init__(self, net: Network, table: np.ndarray, ranks: np.ndarray) -> None:
        self._net, self._cost = net, table
        self._order = ranks[:, net.sensors :].argsort(axis=1)

    def _answer(self, configuration: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        net, out = self._net, (np.empty(len(loss)), np.empty(loss.shape))

        def work(start: int, stop: int) -> None:
            room = objective_space(net.links)
            _weigh(net.links, self._cost, configuration, loss, room, out, start, stop)

        in_parallel(work, len(loss), 16)
        return out

    def value(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self._answer(configuration, loss)[0]

    def weights(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self._answer(configuration, loss)[1]

    def choose_operations(self, configuration: np.ndarray, loss: np.ndarray) -> None:
        def work(start: int, stop: int) -> None:
            part = slice(start, stop)
            _choose_operations(
                self._net.links, self._cost[part], loss[part], self._order[part], configuration[part]
            )

        in_parallel(work, len(loss), 2)
