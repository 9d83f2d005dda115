"""What a decision is worth before the packets are drawn: the paper's f_k(P) and its parts."""

import functools

import numpy as np

from relay_gym.errors import check_count
from relay_gym.model.knowledge import Belief, belief, certain, link_losses
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import SCHEMES
from relay_gym.model.relaying.xor import XOR, distinct_packets, exact_recovery, sampled_recovery
from relay_gym.runtime.draws import side_uniforms
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, unpack, unpack_decision

ROUTINE_EXACT_PACKETS = 14  # for a reward or a search, which ask at every step
_REWARD_SAMPLES = 32
_OUTCOMES_AT_ONCE = 4096


def _look_ahead(net: Network, prior: np.ndarray, outcomes: np.ndarray | None, as_cost: bool) -> np.ndarray:
    outcomes = np.arange(2**net.sensors) if outcomes is None else np.ascontiguousarray(outcomes)
    return net.estimator.look_ahead(np.ascontiguousarray(prior), np.atleast_2d(outcomes), as_cost)


def next_covariances(net: Network, prior: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
    """P' as (states, K, n, n), for (K,) or (states, K) outcomes; by default, every set of sensors."""
    return _look_ahead(net, prior, outcomes, as_cost=False)


def next_costs(net: Network, prior: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
    """The scenario's cost of each P', (states, K). With the default, Tr P', it is the paper's table."""
    return _look_ahead(net, prior, outcomes, as_cost=True)


def lossless_covariance(scenario: Scenario) -> np.ndarray:
    """The steady P when every sensor is recovered. In the long run no policy has a smaller P."""
    return network(scenario).estimator.lossless_covariance()


def steady_covariance(scenario: Scenario, rates: np.ndarray) -> np.ndarray | None:
    """About where P rests if sensor i is recovered in the share rates[i] of the steps; None if nowhere."""
    return network(scenario).estimator.steady_covariance(rates)


def decision_losses(net: Network, known: Belief, configuration: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The (states, transmitters) probabilities that each packet is lost, under forwarding and XOR."""
    return XOR.event_losses(net, link_losses(known, net.links.sender, power), configuration)


@functools.lru_cache(maxsize=8)
def stratified_uniforms(packets: int, samples: int, seed: int) -> np.ndarray:
    """A (packets, samples) Latin hypercube: each packet arrives in very nearly its share of samples."""
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(samples), (packets, 1)), axis=1)
    return (strata + rng.random(strata.shape)) / samples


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
    uniforms = stratified_uniforms(net.transmitters, _REWARD_SAMPLES, 0) + shift[..., None]
    recovered = sampled_recovery(loss, configuration, uniforms - (uniforms > 1))
    return next_costs(net, covariance, recovered).mean(axis=1)


def _prepare(
    scenario: Scenario, state: State, decision: Decision
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Covariances, event losses and configurations of one length, and whether the answer is a batch."""
    net, states = network(scenario), unpack(scenario, state)
    configuration, power = unpack_decision(scenario, decision, len(states.gain) if states.batched else None)
    covariance, gain = states.covariance, states.gain
    if len(power) != len(gain):
        covariance, gain = np.repeat(covariance, len(power), axis=0), np.repeat(gain, len(power), axis=0)
    link_loss = link_losses(belief(scenario, gain), net.links.sender, power)
    loss = SCHEMES[decision.scheme].event_losses(net, link_loss, configuration)
    batched = states.batched or max(decision.power.ndim, decision.configuration.ndim) > 1
    return covariance, loss, configuration, batched


def recovery_probabilities(scenario: Scenario, state: State, decision: Decision) -> np.ndarray:
    """The probability of each set of recovered sensors, (2^M,); bit i of the index is sensor i.

    Where the gateway's gains are late or statistical, this is the average over the true ones.
    """
    _, loss, configuration, batched = _prepare(scenario, state, decision)
    outcomes, result = SCHEMES[decision.scheme].distribution(network(scenario), loss, configuration)
    sets = 2**scenario.num_sensors
    if not np.array_equal(outcomes, np.arange(sets)):  # a sensor at half the bits counts as recovered
        chance, result = result, np.zeros((len(result), sets))
        np.add.at(result.T, outcomes % sets, chance.T)
    return result if batched else result[0]


def expected_covariance(
    scenario: Scenario, state: State, decision: Decision, *, samples: int | None = None, seed: int = 0
) -> np.ndarray:
    """E[P_{k+1}] given the state and the decision, (n, n): the paper's f_k(P).

    Each outcome, such as a set of recovered sensors, gives a step of the filter, weighted by its chance.

    Args:
        state, decision: one of each, or batches; the result then has a leading batch axis too.
        samples: None sums every arrival pattern. A number gives an unbiased mean over that many.
        seed: of those patterns.
    """
    net = network(scenario)
    covariance, loss, configuration, batched = _prepare(scenario, state, decision)
    relaying = SCHEMES[decision.scheme]
    if samples is None:
        outcomes, chance = relaying.distribution(net, loss, configuration)
        result = np.zeros(covariance.shape)
        for first in range(0, len(outcomes), _OUTCOMES_AT_ONCE):
            part = slice(first, first + _OUTCOMES_AT_ONCE)
            result += np.einsum(
                "sk,skab->sab", chance[:, part], next_covariances(net, covariance, outcomes[part])
            )
    else:
        uniforms = stratified_uniforms(loss.shape[1], check_count(samples, "samples"), seed)
        outcomes = relaying.outcomes(net, configuration, uniforms > loss[..., None])
        result = next_covariances(net, covariance, outcomes).mean(axis=1)
    return result if batched else result[0]
