"""A drift bound (a Bellman inequality) on an MDP whose state is what the last few steps recovered.

1. The filter's step is increasing in P. So P is at least what the last few recovered sets, its `history`,
   make of the lossless covariance. That gives each history and next set a least cost.
2. Take any number h for each history. Along a run, h(next) - h(this) sums to almost nothing. So the mean
   cost is at least the mean `drift`: the least, over decisions, of E[cost + h(next)] - h(this). The one-step
   optimiser finds it, with no more knowledge of the channel than the gateway can have.
3. If gains are independent in time, they are independent of the history: the bound is the least over
   histories of the drift's mean over gains. Otherwise the two may go together in any way, and it is the
   mean over gains of the least over histories. We search for a good h; any h is valid.

A short history lowers the bound. The gains are a sample, so a margin for that is subtracted.
"""

import numpy as np

from baselines.bounds.method import BoundMethod
from baselines.bounds.terms import Terms
from baselines.gains import BLOCKS, known_gains, sampling_margin
from baselines.mdp import features
from baselines.mdp.outcomes import best_outcomes
from baselines.mdp.policy_evaluation import evaluate_policy
from baselines.one_step.size import count_starts
from relay_gym.expectation import lossless_covariance, next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_MOST_HISTORIES = 32
_MOST_STARTS = 2500  # of the optimiser, over all histories, for one point of the gains
_WORK = 400_000  # starts in the largest batch; it sets how many points the gains get
_MOST_GAINS = 2048
_ROUNDS = 3
_UNICHAIN_JUMP = 1e-12  # chance of a return to the lossless history


class _Histories:
    """Every run of `depth` recovered sets, as a number in base 2^M whose last digit is the latest set."""

    def __init__(self, scenario: Scenario, terms: Terms, depth: int) -> None:
        self.scenario, self.terms, self.net = scenario, terms, network(scenario)
        sets, P = 2**self.net.sensors, lossless_covariance(scenario)[None]
        for _ in range(depth):
            P = next_covariances(self.net, P).reshape(-1, *P.shape[1:])
        self.cost = np.tensordot(next_covariances(self.net, P), terms.weight, terms.weight.ndim)
        self.next = np.arange(self.cost.size).reshape(-1, sets) % len(P)

    def table(self, h: np.ndarray) -> np.ndarray:
        """(histories, sets): cost + h(next) - h(this)."""
        return self.cost + h[self.next] - h[:, None]

    def drift(self, h: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (histories, gains) drift, and the (histories, gains, sets) chances that give it."""
        table = self.table(h)
        # The optimiser needs costs that fall as more is recovered. Lowering a cost keeps the bound valid.
        sets = np.arange(table.shape[1])
        for i in range(self.net.sensors):
            table = np.minimum(table, table[:, sets & ~(1 << i)])
        known, spend = belief(self.scenario, gain), np.full(len(gain), self.terms.burst)
        positive = table - table[:, -1:] + self.cost[:, -1:]
        chance = np.array([best_outcomes(self.net, known, row, spend, self.terms.peak) for row in positive])
        return np.einsum("wgs,ws->wg", chance, table), chance


def _most_that_can_be_known(scenario: Scenario) -> Scenario:
    """The scenario with the gains known so well that older gains and packets add nothing.

    Packets tell of recent gains, so late knowledge becomes one step late. Unless the last gain is a Markov
    state, it becomes current.
    """
    fading = network(scenario).fading
    if fading.independent or scenario.channel.knowledge == "current":
        return scenario
    knowledge = "delayed" if fading.markov else "current"
    return Scenario.load(scenario, channel={"knowledge": knowledge, "delay": 1})


def _independent(histories: _Histories, gain: np.ndarray) -> float:
    """Policy iteration finds h."""
    count = len(histories.cost)
    h = np.zeros(count)
    drift, chance = histories.drift(h, gain)
    for _ in range(_ROUNDS):
        chance = chance.mean(axis=1)
        transition = np.zeros((count, count))
        np.add.at(transition, (np.arange(count)[:, None], histories.next), (1 - _UNICHAIN_JUMP) * chance)
        transition[:, -1] += _UNICHAIN_JUMP
        _, h, law = evaluate_policy(transition, (chance * histories.cost).sum(axis=1), np.ones(count))
        h -= h[-1]
        drift, chance = histories.drift(h, gain)
    return float(drift.mean(axis=1).min()) - sampling_margin(law @ drift)


def _best_potential(histories: _Histories, chance: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The h with the best bound over these (rounds, histories, gains, sets) decisions, by a soft minimum."""
    from scipy.optimize import minimize

    unit = histories.cost[-1, -1]

    def negative_bound(x: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        drift = np.einsum("rwgs,ws->rwg", chance, histories.table(x * unit)) / unit
        least = drift.min(axis=(0, 1))
        weight = np.exp((least - drift) / softness)
        total = weight.sum(axis=(0, 1))
        flow = np.einsum("rwg,rwgs->ws", weight / total, chance) / len(total)
        slope = np.bincount(histories.next.ravel(), flow.ravel()) - flow.sum(axis=1)
        return -float(np.mean(least - softness * np.log(total))), -slope

    x = h / unit
    for softness in (3e-2, 3e-3):
        x = minimize(negative_bound, x, args=(softness,), jac=True, method="L-BFGS-B").x
    return x * unit


def _dependent(histories: _Histories, gain: np.ndarray) -> float:
    """Search for h on a part of the gains, and then take the bound on all of them."""
    h, tried = np.zeros(len(histories.cost)), []
    for _ in range(_ROUNDS):
        tried.append(histories.drift(h, gain[: len(gain) // BLOCKS])[1])
        h = _best_potential(histories, np.array(tried), h)
    least = histories.drift(h, gain)[0].min(axis=0)
    return float(least.mean()) - sampling_margin(least)


def _has_room_for_one_step(scenario: Scenario) -> bool:
    sets = 2**scenario.num_sensors
    return sets <= _MOST_HISTORIES and bool(features.at_most_starts(_MOST_STARTS // sets).holds(scenario))


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    """The bound with the longest history that the limits on work allow."""
    net = network(scenario)
    most = min(_MOST_HISTORIES, _MOST_STARTS // count_starts(net))
    depth = (most.bit_length() - 1) // net.sensors
    scenario = _most_that_can_be_known(scenario)
    histories = _Histories(scenario, terms, depth)
    if not (histories.cost[-1, -1] > 0 and np.isfinite(histories.cost).all()):
        return None
    points = min(_MOST_GAINS, _WORK // (len(histories.cost) * count_starts(net)))
    if net.fading.independent:
        return _independent(histories, known_gains(scenario, points // 4, seed=0, with_peaks=True))
    return _dependent(histories, known_gains(scenario, points, seed=0))


bound = BoundMethod(
    _compute,
    assumes=[
        features.NO_CHANNELS,
        features.FORWARD_OR_XOR,
        features.SEPARATE_LINKS,
        features.Feature(
            "measurements, relays or power",
            lambda each: not each.sends_estimates or each.relays or each.has_power,
        ),
        features.Feature("a small network", _has_room_for_one_step),
    ],
    ignores=[
        features.FINITE_BANK,
        features.FINITE_BATTERIES,
        features.RUNS_OF_LOSSES,
        features.LASTING_FADES,
    ],
)
