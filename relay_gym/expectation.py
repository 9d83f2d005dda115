"""What a decision is worth before the packets are drawn: the paper's f_k(P) and its parts."""

import functools
from typing import NamedTuple

import numpy as np

from relay_gym.errors import UnsupportedError, check_count
from relay_gym.model.coding import Links, decode_all, packet_losses, pattern_probabilities, recovery_table
from relay_gym.model.cost import Cost
from relay_gym.model.draws import side_uniforms
from relay_gym.model.kalman import (
    Workspace,
    measurement_variance,
    open_noise_states,
    predict,
    update,
    workspace,
)
from relay_gym.model.knowledge import Belief, belief, certain, link_losses
from relay_gym.model.network import Network, network
from relay_gym.model.plant import Plant
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, unpack, unpack_decision

MAX_EXACT_PACKETS = 22  # for one question
ROUTINE_EXACT_PACKETS = 14  # for a reward or a search, which ask at every step
REWARD_SAMPLES = 32
_LANES = 128


class Posterior(NamedTuple):
    """Room to update a block of covariances, each with its own recovered set."""

    covariance: np.ndarray  # (n + p, n + p, lanes)
    recovered: np.ndarray  # (lanes,)
    variance: np.ndarray  # (rows, lanes)
    work: Workspace


def posterior_space(net: Network, lanes: int) -> Posterior:
    n = net.states + net.plant.noise_states
    return Posterior(
        np.zeros((n, n, lanes)),
        np.zeros(lanes, np.int64),
        np.zeros((len(net.plant.C), lanes)),
        workspace(n, lanes),
    )


@compiled
def update_all(plant: Plant, block: Posterior, wanted: int, lanes: range) -> None:
    """Apply the recovered measurements of the sensors in the mask `wanted`."""
    outputs, P = plant.outputs, block.covariance
    for i in range(len(outputs.first) - 1):
        if wanted >> i & 1:
            for row in range(outputs.first[i], outputs.first[i + 1]):
                measurement_variance(plant.row_noise, row, plant.delta, P, block.variance[row], lanes)
    for i in range(len(outputs.first) - 1):
        if wanted >> i & 1:
            open_noise_states(outputs.shared_noise[i], P, lanes)
            for row in range(outputs.first[i], outputs.first[i + 1]):
                update(outputs.reading[row], block.variance[row], block.recovered, i, P, block.work, lanes)


@entry
def _advance(
    plant: Plant,
    cost: Cost,
    prior: np.ndarray,
    recovered: np.ndarray,
    block: Posterior,
    as_cost: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the rows of `out`, one per (state, set), with the entries of P', or add its cost to them."""
    n, sets, P = len(plant.A), recovered.shape[1], block.covariance
    for first in range(start, stop, _LANES):
        count, wanted = min(_LANES, stop - first), 0
        for j in range(count):
            state, column = divmod(first + j, sets)
            block.recovered[j] = recovered[state % len(recovered), column]
            wanted |= block.recovered[j]
            for a in range(n):
                for b in range(n):
                    P[a, b, j] = prior[state, a, b]
        update_all(plant, block, wanted, span(0, count))
        predict(plant.A, plant.Q, P, block.work.matrix, span(0, count))
        for a in range(n):
            for b in range(n):
                weight = cost.weight[a, b]
                if not as_cost:
                    for j in range(count):
                        out[first + j, a * n + b] = P[a, b, j]
                elif weight != 0:
                    for j in range(count):
                        out[first + j, 0] += weight * P[a, b, j]


def _next(net: Network, prior: np.ndarray, recovered: np.ndarray | None, as_cost: bool) -> np.ndarray:
    sets = np.atleast_2d(np.arange(2**net.sensors) if recovered is None else np.ascontiguousarray(recovered))
    size = 1 if as_cost else net.states**2
    prior, out = np.ascontiguousarray(prior), np.full((len(prior) * sets.shape[1], size), net.cost.constant)

    def work(start: int, stop: int) -> None:
        _advance(net.plant, net.cost, prior, sets, posterior_space(net, _LANES), as_cost, out, start, stop)

    in_parallel(work, len(out), _LANES * max(1, 64 // net.states**2))
    return out.reshape(len(prior), sets.shape[1], size)


def next_covariances(net: Network, prior: np.ndarray, recovered: np.ndarray | None = None) -> np.ndarray:
    """P'(S) as (states, sets, n, n), for masks that are (sets,), (states, sets), or by default all."""
    entries = _next(net, prior, recovered, as_cost=False)
    return entries.reshape(*entries.shape[:2], net.states, net.states)


def next_costs(net: Network, prior: np.ndarray, recovered: np.ndarray | None = None) -> np.ndarray:
    """The scenario's cost of P'(S) as (states, sets). With the default, Tr P', it is the paper's table."""
    return _next(net, prior, recovered, as_cost=True)[..., 0]


@entry
def _all_packet_losses(links: Links, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    result = np.empty((len(loss), len(links.failure)))
    for s in range(len(loss)):
        packet_losses(links, loss[s], configuration[s], result[s])
    return result


def decision_losses(net: Network, known: Belief, configuration: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The (states, transmitters) probabilities that each packet is lost."""
    return _all_packet_losses(net.links, link_losses(known, net.links.sender, power), configuration)


@compiled
def _merge_equal_operations(configuration: np.ndarray, relay_loss: np.ndarray, operations: np.ndarray) -> int:
    """Relays that send the same packet act as one better relay. Returns how many remain."""
    count = 0
    for relay in range(len(configuration)):
        place = 0
        while place < count and operations[place] != configuration[relay]:
            place += 1
        if place < count:
            relay_loss[place] *= relay_loss[relay]
        elif configuration[relay]:
            operations[count], relay_loss[count] = configuration[relay], relay_loss[relay]
            count += 1
    return count


@entry
def _recovery(sensors: int, packets: int, packet_loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    result, loss = np.zeros((len(packet_loss), 1 << sensors)), packet_loss.copy()
    table, chance = np.empty(1 << packets, np.int32), np.empty(1 << packets)
    operations = np.empty(configuration.shape[1], np.int64)
    for s in range(len(result)):
        count = _merge_equal_operations(configuration[s], loss[s, sensors:], operations)
        recovery_table(sensors, operations[:count], table)
        pattern_probabilities(loss[s, : sensors + count], chance)
        for pattern in range(1 << (sensors + count)):
            result[s, table[pattern]] += chance[pattern]
    return result


def distinct_packets(net: Network) -> int:
    """The most different packets that one step can carry."""
    return net.sensors + min(net.relays, 2**net.sensors - 1)


def exact_recovery(net: Network, packet_loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
    """(states, 2^M) probabilities from (states, transmitters) packet losses."""
    packets = distinct_packets(net)
    if packets > MAX_EXACT_PACKETS:
        raise UnsupportedError(
            f"exact probabilities need 2^{packets} arrival patterns, above the limit of "
            f"2^{MAX_EXACT_PACKETS}; use expected_covariance(..., samples=4096)"
        )
    return _recovery(net.sensors, packets, packet_loss, configuration)


@functools.lru_cache(maxsize=8)
def stratified_uniforms(packets: int, samples: int, seed: int) -> np.ndarray:
    """A (packets, samples) Latin hypercube: each packet arrives in very nearly its share of samples."""
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(samples), (packets, 1)), axis=1)
    return (strata + rng.random(strata.shape)) / samples


def sampled_recovery(packet_loss: np.ndarray, configuration: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """(states, samples) recovered sets, from uniforms that broadcast to (states, packets, samples)."""
    arrived = uniforms > packet_loss[..., None]
    states, packets, samples = arrived.shape
    sensors = packets - configuration.shape[1]
    direct = np.bitwise_or.reduce(arrived[:, :sensors] << np.arange(sensors)[:, None], axis=1)
    relayed = np.moveaxis(arrived[:, sensors:] * configuration[..., None], 1, 0).reshape(-1, states * samples)
    return decode_all(direct.ravel(), np.ascontiguousarray(relayed)).reshape(states, samples)


def expected_cost(
    scenario: Scenario,
    covariance: np.ndarray,
    gain: np.ndarray,
    configuration: np.ndarray,
    power: np.ndarray,
    stream: np.ndarray,
) -> np.ndarray:
    """The cost of f_k(P_k) for a batch, under its true gains. On a large network it is an unbiased sample.

    The sample depends on each copy's `stream`, and leaves it where it is.
    """
    net = network(scenario)
    loss = decision_losses(net, certain(scenario, gain), configuration, power)
    if distinct_packets(net) <= ROUTINE_EXACT_PACKETS:
        return (exact_recovery(net, loss, configuration) * next_costs(net, covariance)).sum(axis=1)
    shift = side_uniforms(stream, 0, net.transmitters)
    uniforms = stratified_uniforms(net.transmitters, REWARD_SAMPLES, 0) + shift[..., None]
    recovered = sampled_recovery(loss, configuration, uniforms - (uniforms > 1))
    return next_costs(net, covariance, recovered).mean(axis=1)


def _prepare(
    scenario: Scenario, state: State, decision: Decision
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Covariances, packet losses and configurations of one length, and whether the answer is a batch."""
    net, states = network(scenario), unpack(scenario, state)
    configuration, power = unpack_decision(scenario, decision, len(states.gain) if states.batched else None)
    if decision.scheme != "coded":
        raise UnsupportedError(f"{decision.scheme} has no one-step expectation here; use relay_gym.evaluate")
    covariance, gain = states.covariance, states.gain
    if len(power) != len(gain):
        covariance, gain = np.repeat(covariance, len(power), axis=0), np.repeat(gain, len(power), axis=0)
    loss = decision_losses(net, belief(scenario, gain), configuration, power)
    batched = states.batched or max(decision.power.ndim, decision.configuration.ndim) > 1
    return covariance, loss, configuration, batched


def recovery_probabilities(scenario: Scenario, state: State, decision: Decision) -> np.ndarray:
    """The probability of each set of recovered sensors, (2^M,); bit i of the index is sensor i.

    Where the gateway's gains are late or statistical, this is the average over the true ones.
    """
    _, loss, configuration, batched = _prepare(scenario, state, decision)
    result = exact_recovery(network(scenario), loss, configuration)
    return result if batched else result[0]


def expected_covariance(
    scenario: Scenario, state: State, decision: Decision, *, samples: int | None = None, seed: int = 0
) -> np.ndarray:
    """E[P_{k+1}] given the state and the decision, (n, n): the paper's f_k(P).

    Each set of recovered sensors gives one step of the filter, weighted by its probability.

    Args:
        state, decision: one of each, or batches; the result then has a leading batch axis too.
        samples: None sums every arrival pattern. A number gives an unbiased mean over that many.
        seed: of those patterns.
    """
    net = network(scenario)
    covariance, loss, configuration, batched = _prepare(scenario, state, decision)
    if samples is None:
        chance = exact_recovery(net, loss, configuration)
        result = np.zeros(covariance.shape)
        for first in range(0, chance.shape[1], 4096):
            part = chance[:, first : first + 4096]
            result += np.einsum(
                "sk,skab->sab", part, next_covariances(net, covariance, first + np.arange(part.shape[1]))
            )
    else:
        uniforms = stratified_uniforms(net.transmitters, check_count(samples, "samples"), seed)
        recovered = sampled_recovery(loss, configuration, uniforms)
        result = next_covariances(net, covariance, recovered).mean(axis=1)
    return result if batched else result[0]
