"""The two moves of a local search, where there are too many arrival patterns to sum.

For each of a fixed set of sampled patterns we run the filter once, and find what each measurement
adds to it or would add. A packet is worth the measurements that depend on it, averaged over the
samples. That is far less noisy than the difference of two sampled objectives.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from baselines.optimiser.objective import Losses, Problem, Solution, loss_space, set_amplitudes, weigh_links
from baselines.optimiser.rebalance import Menu, fill_menu, menu_space, rebalance
from relay_gym.expectation import Posterior, posterior_space, stratified_uniforms, update_all
from relay_gym.model.coding import Links, decode, operation_mask, packet_losses, relay_loss
from relay_gym.model.kalman import Plant, add_product, multiply
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel

SAMPLES = 64  # a round
ROUNDS = 10  # of power control, each with samples of its own


class Samples(NamedTuple):
    uniforms: np.ndarray  # (rounds, transmitters, samples)
    arrived: np.ndarray  # (transmitters, samples)
    packets: np.ndarray  # (relays, samples)
    sets: np.ndarray  # (2, samples) recovered sets to compare
    worth: np.ndarray  # (sensors, samples) the cost of losing, or of still lacking, each measurement
    weight: np.ndarray  # (n, n) A' W A
    amplitude: np.ndarray  # (transmitters,)
    posterior: Posterior
    losses: Losses


def _sample_space(net: Network, seed: int) -> Samples:
    size = net.transmitters
    return Samples(
        stratified_uniforms(ROUNDS * size, SAMPLES, seed).reshape(ROUNDS, size, SAMPLES),
        np.zeros((size, SAMPLES), np.int64),
        np.zeros((net.relays, SAMPLES), np.int64),
        np.zeros((2, SAMPLES), np.int64),
        np.zeros((net.sensors, SAMPLES)),
        np.zeros((net.states, net.states)),
        np.zeros(size),
        posterior_space(net, SAMPLES),
        loss_space(net),
    )


@compiled
def _recover(configuration: np.ndarray, samples: Samples, out: np.ndarray) -> None:
    sensors, lanes = len(samples.worth), span(0, len(out))
    out[:] = 0
    for i in range(sensors):
        for j in lanes:
            out[j] |= samples.arrived[i, j] << i
    for relay in range(len(configuration)):
        operation = configuration[relay]
        for j in lanes:
            samples.packets[relay, j] = operation & -samples.arrived[sensors + relay, j]
    decode(out, samples.packets, lanes)


@compiled
def _mean_worth(worth: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Of the measurements that are in one of the two sets only."""
    total = 0.0
    for j in range(len(first)):
        differing = first[j] ^ second[j]
        while differing:
            total += worth[trailing_zeros(differing), j]
            differing &= differing - 1
    return total / len(first)


@compiled
def _draw_packet(samples: Samples, turn: int, t: int) -> None:
    for j in span(0, SAMPLES):
        samples.arrived[t, j] = samples.uniforms[turn, t, j] > samples.losses.packet[t]


@compiled
def _value_measurements(plant: Plant, samples: Samples) -> None:
    """h' A' W A h / (r +- c h) with h = P c': one more, or one less, rank-one update."""
    block, lanes = samples.posterior, span(0, SAMPLES)
    h, weighted = block.work.vector, block.work.gain
    for i in range(len(plant.C)):
        multiply(block.covariance, plant.C[i], h, lanes)
        weighted[:] = 0.0
        add_product(samples.weight, h, weighted, lanes)
        for j in lanes:
            top, spread, r = 0.0, 0.0, block.variance[i, j]
            for a in range(len(h)):
                top += h[a, j] * weighted[a, j]
                spread += plant.C[i, a] * h[a, j]
            bottom = max(r - spread, 1e-15 * r) if block.recovered[j] >> i & 1 else r + spread
            samples.worth[i, j] = top / bottom if bottom > 1e-300 else 0.0


@compiled
def _sample(
    plant: Plant, links: Links, problem: Problem, s: int, now: Solution, turn: int, samples: Samples
) -> float:
    """Draw the patterns of one round, value their measurements, and return the mean of Tr(W P')."""
    block, n, lanes = samples.posterior, len(plant.A), span(0, SAMPLES)
    for t in range(len(samples.amplitude)):
        samples.amplitude[t] = math.sqrt(now.power[s, t])
    set_amplitudes(links, problem.belief, s, samples.amplitude, samples.losses)
    packet_losses(links, samples.losses.link, now.configuration[s], samples.losses.packet)
    for t in range(len(samples.amplitude)):
        _draw_packet(samples, turn, t)
    _recover(now.configuration[s], samples, block.recovered)
    for a in range(n):
        for b in range(n):
            block.covariance[a, b, :] = problem.covariance[s, a, b]
    update_all(plant, block, -1, lanes)
    _value_measurements(plant, samples)
    value = 0.0
    for a in range(n):
        for b in range(n):
            value += problem.cost[s, a * n + b] * plant.Q[a, b]
            for j in lanes:
                value += samples.weight[a, b] * block.covariance[a, b, j] / SAMPLES
    return value


@compiled
def _choose_operation(links: Links, configuration: np.ndarray, relay: int, samples: Samples) -> None:
    t, best, chosen = links.sensors + relay, -math.inf, configuration[relay]
    samples.arrived[t, :] = 0
    _recover(configuration, samples, samples.sets[0])
    samples.arrived[t, :] = 1
    for index in range((1 << (links.first[relay + 1] - links.first[relay])) - 1):
        configuration[relay] = operation_mask(links, relay, index)
        _recover(configuration, samples, samples.sets[1])
        delivery = 1 - relay_loss(links, samples.losses.link, relay, configuration[relay])
        gain = delivery * _mean_worth(samples.worth, samples.sets[0], samples.sets[1])
        if gain > best:
            best, chosen = gain, configuration[relay]
    configuration[relay] = chosen
    samples.losses.packet[t] = relay_loss(links, samples.losses.link, relay, chosen)


@compiled
def _weigh_packets(configuration: np.ndarray, samples: Samples) -> None:
    for t in range(len(samples.arrived)):
        for flip in range(2):
            for j in span(0, SAMPLES):
                samples.arrived[t, j] ^= 1
            if flip == 0:
                _recover(configuration, samples, samples.sets[0])
        samples.losses.packet_weight[t] = _mean_worth(
            samples.worth, samples.sets[0], samples.posterior.recovered
        )


@entry
def _improve(
    plant: Plant,
    links: Links,
    problem: Problem,
    weight: np.ndarray,
    relays: bool,
    samples: Samples,
    menu: Menu,
    now: Solution,
    start: int,
    stop: int,
) -> None:
    for s in range(start, stop):
        configuration = now.configuration[s]
        for a in range(len(plant.A)):
            for b in range(len(plant.A)):
                samples.weight[a, b] = weight[s, a, b]
        if not relays:
            fill_menu(links, problem.belief, s, problem.spend[s], menu)
        # Relays choose in four groups, with the measurements valued anew before each.
        for turn in range(4 if relays else ROUNDS):
            now.value[s] = _sample(plant, links, problem, s, now, turn, samples)
            if relays:
                for relay in range(turn, len(configuration), 4):
                    _choose_operation(links, configuration, relay, samples)
                    _draw_packet(samples, turn, links.sensors + relay)
            else:
                _weigh_packets(configuration, samples)
                weigh_links(links, configuration, samples.losses)
                rebalance(
                    links, samples.losses.link_weight, problem.spend[s], 2 / (turn + 4), menu, now.power[s]
                )


def improve(net: Network, problem: Problem, now: Solution, relays: bool, seed: int) -> None:
    """Give each relay in turn its best operation, or else optimise the powers."""
    A = net.plant.A
    weight = A.T @ problem.cost.reshape(-1, *A.shape) @ A

    def work(start: int, stop: int) -> None:
        _improve(
            net.plant,
            net.links,
            problem,
            weight,
            relays,
            _sample_space(net, seed),
            menu_space(net),
            now,
            start,
            stop,
        )

    in_parallel(work, len(now.value), 1)
