"""The `Objective` of a local search by Monte Carlo, where there are too many arrival patterns to sum.

The derivative in a packet's loss is the value of information of the measurements that depend on the packet,
averaged over a Latin hypercube of patterns. That is far less noisy than the difference of two sampled means.
"""

from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.objective import Losses, load_packets, loss_space, weigh_links
from baselines.one_step.xor.exact import listening_success
from baselines.one_step.xor.information import (
    SAMPLES,
    Filters,
    FilterStep,
    build_step,
    filter_space,
    run_filters,
    value_measurements,
)
from relay_gym.expectation import stratified_uniforms
from relay_gym.model.links import Links, operation_mask
from relay_gym.model.network import Network
from relay_gym.model.relaying.xor import decode, packet_losses, relay_loss
from relay_gym.runtime.jit import compiled, entry, inlined, span
from relay_gym.runtime.threads import in_parallel

_DRAWS = 32  # sets of samples; each question takes the next
_GROUPS = 4  # relays choose in this many groups, with the measurements valued anew before each


class Samples(NamedTuple):
    """One state's arrival patterns."""

    uniforms: np.ndarray  # (transmitters, samples), a row for each rank
    direct: np.ndarray  # (samples,) the sensors received directly
    arrived: np.ndarray  # (relays, samples) all bits set where the relay's packet arrived
    packets: np.ndarray  # (relays, samples) room to decode
    sets: np.ndarray  # (3, samples) the recovered sets, and two more to compare


def _sample_space(net: Network, uniforms: np.ndarray) -> Samples:
    shapes = (), (net.relays,), (net.relays,), (3,)
    return Samples(uniforms, *(np.zeros((*shape, SAMPLES), np.int64) for shape in shapes))


@compiled
def _recover(configuration: np.ndarray, samples: Samples, out: np.ndarray) -> None:
    """The recovered sets. A forwarded packet is as good as a direct one, so only XORs are decoded."""
    lanes, xors = span(0, SAMPLES), 0
    for j in lanes:
        out[j] = samples.direct[j]
    for relay in range(len(configuration)):
        operation, arrived = configuration[relay], samples.arrived[relay]
        if operation & (operation - 1):
            for j in lanes:
                samples.packets[xors, j] = operation & arrived[j]
            xors += 1
        else:
            for j in lanes:
                out[j] |= operation & arrived[j]
    decode(out, samples.packets[:xors], lanes)


@compiled
def _mean_value(value: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Of the measurements that are in one of the two sets only."""
    lanes, anywhere, total = span(0, SAMPLES), 0, 0.0
    for j in lanes:
        anywhere |= first[j] ^ second[j]
    for i in range(len(value)):
        if anywhere >> i & 1:
            for j in lanes:
                total += value[i, j] * ((first[j] ^ second[j]) >> i & 1)
    return total / SAMPLES


@inlined
def _draw_relay(relay: int, loss: float, rank: int, samples: Samples) -> None:
    for j in span(0, SAMPLES):
        samples.arrived[relay, j] = -1 if samples.uniforms[rank, j] > loss else 0


@compiled
def _draw(configuration: np.ndarray, packet_loss: np.ndarray, rank: np.ndarray, samples: Samples) -> None:
    """Draw every packet's fate, and put the recovered sets in the first row of `sets`."""
    sensors = len(rank) - len(configuration)
    samples.direct[:] = 0
    for i in range(sensors):
        bit, loss, uniforms = 1 << i, packet_loss[i], samples.uniforms[rank[i]]
        for j in span(0, SAMPLES):
            samples.direct[j] |= bit if uniforms[j] > loss else 0
    for relay in range(len(configuration)):
        _draw_relay(relay, packet_loss[sensors + relay], rank[sensors + relay], samples)
    _recover(configuration, samples, samples.sets[0])


@inlined
def _flip(t: int, sensors: int, samples: Samples) -> None:
    """Give packet t its other fate in every sample."""
    fates, bits = (samples.direct, 1 << t) if t < sensors else (samples.arrived[t - sensors], -1)
    for j in span(0, SAMPLES):
        fates[j] ^= bits


@inlined
def _best_operation(
    links: Links, loss: np.ndarray, configuration: np.ndarray, relay: int, samples: Samples, value: np.ndarray
) -> int:
    without, within = samples.sets[1], samples.sets[2]
    held = chosen = configuration[relay]
    samples.arrived[relay, :] = 0
    _recover(configuration, samples, without)
    samples.arrived[relay, :] = -1
    most = -np.inf
    for index in range((1 << (links.first[relay + 1] - links.first[relay])) - 1):
        operation = configuration[relay] = operation_mask(links, relay, index)
        _recover(configuration, samples, within)
        saving = listening_success(links, loss, relay, operation) * _mean_value(value, without, within)
        if saving > most or (saving == most and operation == held):
            most, chosen = saving, operation
    return chosen


@entry
def _ask(
    links: Links,
    step: FilterStep,
    ranks: np.ndarray,
    choosing: np.ndarray,
    configuration: np.ndarray,
    loss: np.ndarray,
    room: tuple[Samples, Filters, Losses],
    out: tuple[np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    """Sample each state. Let its relays in `choosing` choose, or if there are none, weigh its links."""
    (samples, filters, losses), (value, weight) = room, out
    for s in range(start, stop):
        masks = configuration[s]
        packet_losses(links, loss[s], masks, losses.event)
        _draw(masks, losses.event, ranks[s], samples)
        value[s] = run_filters(step, s, samples.sets[0], filters)
        value_measurements(step, s, samples.sets[0], filters)
        for relay in choosing[s]:
            masks[relay] = _best_operation(links, loss[s], masks, relay, samples, filters.information)
            lost = relay_loss(links, loss[s], relay, masks[relay])
            _draw_relay(relay, lost, ranks[s, links.sensors + relay], samples)
        if choosing.shape[1] == 0:
            for t in range(len(losses.event)):
                _flip(t, links.sensors, samples)
                _recover(masks, samples, samples.sets[1])
                _flip(t, links.sensors, samples)
                losses.event_weight[t] = _mean_value(filters.information, samples.sets[0], samples.sets[1])
            for k in range(len(links.sender)):
                losses.link[k] = loss[s, k]
            load_packets(links, masks, losses)
            weigh_links(len(losses.event), losses)
            for k in range(len(links.sender)):
                weight[s, k] = losses.link_weight[k]


class SampledObjective:
    """For the cost Tr(W P') from (states, n, n) priors. `seed` fixes the samples."""

    def __init__(self, net: Network, prior: np.ndarray, W: np.ndarray, ranks: np.ndarray, seed: int) -> None:
        self._net, self._ranks, self._step = net, ranks, build_step(net, prior, W)
        self._order = ranks[:, net.sensors :].argsort(axis=1)
        uniforms = stratified_uniforms(_DRAWS * net.transmitters, SAMPLES, seed)
        self._uniforms = uniforms.reshape(_DRAWS, -1, SAMPLES)
        self._asked = 0

    def _answer(
        self, configuration: np.ndarray, loss: np.ndarray, choosing: np.ndarray, draw: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if draw is None:
            draw = self._asked = self._asked + 1
        net, uniforms = self._net, self._uniforms[draw % _DRAWS]
        out = np.empty(len(loss)), np.empty(loss.shape)
        given = net.links, self._step, self._ranks, choosing.copy(), configuration, loss

        def work(start: int, stop: int) -> None:
            room = _sample_space(net, uniforms), filter_space(net), loss_space(net.links)
            _ask(*given, room, out, start, stop)

        in_parallel(work, len(loss), 4)
        return out

    def value(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self._answer(configuration, loss, self._order[:, :0], draw=0)[0]

    def weights(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self._answer(configuration, loss, self._order[:, :0])[1]

    def choose_operations(self, configuration: np.ndarray, loss: np.ndarray) -> None:
        for group in range(min(_GROUPS, self._net.relays)):
            self._answer(configuration, loss, self._order[:, group::_GROUPS])
