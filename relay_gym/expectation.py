"""What a decision is worth before the packets are drawn: the paper's f_k(P) and its parts."""

import functools
from collections.abc import Iterator

import numpy as np

from relay_gym.errors import UnsupportedError, check_count
from relay_gym.model.knowledge import Belief, certain, link_losses, mixture
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import Relaying, relaying_of
from relay_gym.model.relaying.patterns import MAX_EVENTS
from relay_gym.runtime.draws import side_uniforms
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, States, unpack, unpack_decision

ROUTINE_EXACT_PACKETS = 14  # for a reward or a search, which ask at every step
_REWARD_SAMPLES = 32
_OUTCOMES_AT_ONCE = 4096


def _look_ahead(net: Network, prior: np.ndarray, outcomes: np.ndarray | None, as_cost: bool) -> np.ndarray:
    outcomes = relaying_of(net).outcome_list(net) if outcomes is None else np.ascontiguousarray(outcomes)
    return net.estimator.look_ahead(np.ascontiguousarray(prior), np.atleast_2d(outcomes), as_cost)


def next_covariances(net: Network, prior: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
    """P' as (states, K, n, n), for (K,) or (states, K) outcomes; by default, the relaying's `outcome_list`.

    With forwarding and XOR that list is every set of sensors.
    """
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
    """The (states, events) probabilities of failure. Over one hop with XOR, the events are the packets."""
    return relaying_of(net).event_losses(net, link_losses(known, net.links.sender, power), configuration)


def outcome_probabilities(
    net: Network, known: Belief, configuration: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """(states, K) the probability of each outcome in the relaying's `outcome_list`."""
    relaying = relaying_of(net)
    listed, loss = relaying.outcome_list(net), decision_losses(net, known, configuration, power)
    outcomes, chance = relaying.distribution(net, loss, configuration)
    if len(outcomes) == len(listed):
        return chance
    result = np.zeros((len(chance), len(listed)))
    result[:, np.searchsorted(listed, outcomes)] = chance
    return result


@functools.lru_cache(maxsize=8)
def stratified_uniforms(packets: int, samples: int, seed: int) -> np.ndarray:
    """A (packets, samples) Latin hypercube: each packet arrives in very nearly its share of samples."""
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(samples), (packets, 1)), axis=1)
    return (strata + rng.random(strata.shape)) / samples


def _sensor_chances(
    net: Network, relaying: Relaying, loss: np.ndarray, configuration: np.ndarray, uniforms: np.ndarray | None
) -> np.ndarray:
    """(states, sensors) the chance that each sensor is recovered."""
    if not net.relays:  # each sensor is then an event, so any number of them is served exactly
        return 1 - loss
    if uniforms is None:
        outcomes, chance = relaying.distribution(net, loss, configuration)
        return np.column_stack([chance @ (outcomes >> i & 1) for i in range(net.sensors)])
    outcomes = relaying.outcomes(net, configuration, uniforms > loss[..., None])
    return np.column_stack([(outcomes >> i & 1).mean(axis=1) for i in range(net.sensors)])


def _mean_after(
    net: Network,
    relaying: Relaying,
    prior: np.ndarray,
    loss: np.ndarray,
    configuration: np.ndarray,
    uniforms: np.ndarray | None,
    as_cost: bool,
) -> np.ndarray:
    """E[P'], or its cost, from the (states, events) losses: exactly, or at (..., events, samples) draws."""
    if net.estimator.by_age:
        chance = _sensor_chances(net, relaying, loss, configuration, uniforms)
        return net.estimator.mean_after(prior, chance, as_cost)
    if uniforms is not None:
        outcomes = relaying.outcomes(net, configuration, uniforms > loss[..., None])
        return _look_ahead(net, prior, outcomes, as_cost).mean(axis=1)
    outcomes, chance = relaying.distribution(net, loss, configuration)
    if as_cost:
        return (chance * next_costs(net, prior, outcomes)).sum(axis=1)
    result = np.zeros(prior.shape)
    for first in range(0, len(outcomes), _OUTCOMES_AT_ONCE):
        part = slice(first, first + _OUTCOMES_AT_ONCE)
        result += np.einsum("sk,skab->sab", chance[:, part], next_covariances(net, prior, outcomes[part]))
    return result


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
    relaying, uniforms = relaying_of(net), None
    loss = decision_losses(net, certain(scenario, gain), configuration, power)
    if (net.relays or not net.estimator.by_age) and relaying.exact_events(net) > ROUTINE_EXACT_PACKETS:
        shift = side_uniforms(stream, 0, loss.shape[1])
        uniforms = stratified_uniforms(loss.shape[1], _REWARD_SAMPLES, 0) + shift[..., None]
        uniforms -= uniforms > 1
    return _mean_after(net, relaying, covariance, loss, configuration, uniforms, as_cost=True)


class _Question:
    """A user's states and decisions, checked and brought to one length."""

    def __init__(self, scenario: Scenario, state: State, decision: Decision) -> None:
        states = unpack(scenario, state)
        size = len(states.gain) if states.batched else None
        self.scenario, self.net = scenario, network(scenario)
        self.configuration, self.power = unpack_decision(scenario, decision, size)
        self.relaying = relaying_of(self.net, decision.scheme)
        self.batched = states.batched or decision.batched
        self.states: States = states if size is not None else states.take(np.zeros(len(self.power), int))

    def event_losses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each case in which links are independent, (states,) weights and (states, events) losses."""
        for weight, known in mixture(self.scenario, self.states.gain):
            loss = link_losses(known, self.net.links.sender, self.power)
            yield weight, self.relaying.event_losses(self.net, loss, self.configuration)


def recovery_probabilities(scenario: Scenario, state: State, decision: Decision) -> np.ndarray:
    """The probability of each set of recovered sensors, (2^M,); bit i of the index is sensor i.

    Where the gateway's gains are late or statistical, this is the average over the true ones. A sensor of
    which half the bits arrive counts as recovered, and one that is only part of a blend does not.
    """
    asked, sets = _Question(scenario, state, decision), 2**scenario.num_sensors
    if scenario.num_sensors > MAX_EVENTS:
        raise UnsupportedError(
            f"recovery_probabilities would list 2^{scenario.num_sensors} sets of sensors, above the limit "
            f"of 2^{MAX_EVENTS}; use expected_covariance(..., samples=4096)"
        )
    result = np.zeros((len(asked.power), sets))
    for weight, loss in asked.event_losses():
        outcomes, chance = asked.relaying.distribution(asked.net, loss, asked.configuration)
        if np.array_equal(outcomes, np.arange(sets)):
            result += weight[:, None] * chance
        else:
            np.add.at(result.T, outcomes % sets, weight * chance.T)
    return result if asked.batched else result[0]


def expected_covariance(
    scenario: Scenario, state: State, decision: Decision, *, samples: int | None = None, seed: int = 0
) -> np.ndarray:
    """E[P_{k+1}] given the state and the decision, (n, n): the paper's f_k(P).

    Each outcome, such as a set of recovered sensors, gives a step of the filter, weighted by its chance.
    With local estimates the result has a block for each plant, (plants, n, n), like the state's.

    Args:
        state, decision: one of each, or batches; the result then has a leading batch axis too.
        samples: None sums every arrival pattern. A number gives an unbiased mean over that many.
        seed: of those patterns.
    """
    asked = _Question(scenario, state, decision)
    prior, uniforms = asked.states.covariance, None
    result = np.zeros(prior.shape)
    for weight, loss in asked.event_losses():
        if samples is not None:
            uniforms = stratified_uniforms(loss.shape[1], check_count(samples, "samples"), seed)
        mean = _mean_after(
            asked.net, asked.relaying, prior, loss, asked.configuration, uniforms, as_cost=False
        )
        result += (weight * mean.T).T
    return result if asked.batched else result[0]
