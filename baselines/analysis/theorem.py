"""The paper's sufficient condition for a bounded mean covariance: ||A||^2 Prob(rank is deficient) < 1."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.gains import known_gains, unseen_chance
from baselines.one_step.xor.exhaustive import RelayGroup
from baselines.schedulers.best_route import BestRoute
from baselines.schedulers.equal_power import PerRelay
from relay_gym import expectation
from relay_gym.errors import UnsupportedError, check_count
from relay_gym.evaluation import mean_interval
from relay_gym.evaluation.deciding import Batched
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import relaying_of
from relay_gym.model.relaying.xor import require_xor
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario, Source, is_stable
from relay_gym.scenario.sections import MAX_MAGNITUDE
from relay_gym.state import Policy, States, pack, unpack_decision

_REPLICATES = 8
_SNR_RANGE = 1e9  # budgets are searched until every link is this far above, or below, the knee of its curve
_MOST_SCHEDULED_SETS = 35  # ways to hand out the slots that the default policy tries
_MOST_PATTERNS = 2**13  # over all the decisions that it tries, where there is no fast search for them
_BUDGET_PRECISION = 2e-4
_ROUND_OFF = 1e-12  # what a change of coordinates may do to a norm of 1, or to a row that adds no rank


@dataclass(frozen=True)
class Stability:
    """The condition is sufficient only: where it fails, the filter may still be stable."""

    failure_probability: float  # that the recovered rows of C lack full column rank
    error: float  # 95% half-width of that, from independent scramblings of the integration points
    norm: float  # ||A||
    condition: float  # norm^2 * failure_probability, with the innovation quantiser's share added
    max_norm: float  # 1 / sqrt(failure_probability)
    guaranteed: bool  # the theorem applies, and the condition is below 1 by more than its error
    least_budget: float | None  # above which it is guaranteed; None without power, or if the stores hold none
    note: str

    @property
    def verdict(self) -> str:
        return "guaranteed" if self.guaranteed else "not guaranteed"


def _set_costs(scenario: Scenario, outcomes: np.ndarray) -> np.ndarray:
    """For each outcome: whether its rank is deficient, and the share of Tr P that may survive it.

    Only whole measurements count. Halves and blends can only lower P, so the condition stays sufficient.

    With full rank a least-squares estimate leaves a bounded error, but for the innovation quantiser's
    noise, which grows with P. The paper's quantiser has no such term.
    """
    net = network(scenario)
    plant, sets = net.plant, outcomes & ~(outcomes >> net.sensors) if net.links.combines else outcomes
    owner = np.repeat(np.arange(scenario.num_sensors), [len(sensor.rows) for sensor in scenario.sensors])
    # Rows of length 1, so that the unit of a measurement decides nothing.
    length = np.linalg.norm(plant.C, axis=1, keepdims=True)
    C = plant.C / np.where(length > 0, length, 1)
    rows = (sets[:, None] >> owner & 1)[..., None] * C
    deficient = np.linalg.matrix_rank(rows, tol=_ROUND_OFF) < len(plant.A)
    spread = (np.linalg.pinv(rows) ** 2).sum(axis=1)
    largest = np.linalg.eigvalsh(np.einsum("si,ia,ib->sab", spread, C, C))[:, -1]
    leak = plant.row_noise.innovation * plant.delta * largest
    return np.column_stack([deficient, np.where(deficient, 1, np.minimum(leak, 1))])


def _scheduled_sets(net: Network) -> int:
    """The ways to hand out all the slots: one, if every node may transmit."""
    return math.comb(net.transmitters, net.limits.slots)


class _Integrand:
    """The mean of `_set_costs` over the gains, as a function of the budget, on fixed points."""

    def __init__(self, scenario: Scenario, policy: Policy | None, samples: int, seed: int) -> None:
        self.scenario, self.net, self.seed = scenario, network(scenario), seed
        net, self.relaying = self.net, relaying_of(self.net)
        events = self.relaying.exact_events(net)
        self.exact = max(events, net.sensors) <= 10
        self.table = _set_costs(scenario, self.relaying.outcome_list(net)) if self.exact else None
        self.gain = np.vstack(
            [
                known_gains(scenario, samples // _REPLICATES, seed * _REPLICATES + r)
                for r in range(_REPLICATES)
            ]
        )
        self.known, self.unseen = belief(scenario, self.gain), unseen_chance(scenario, self.gain)
        configurations, sets = math.prod(net.operation_counts), _scheduled_sets(net)
        if self.relaying.one_hop_xor:
            searchable = configurations <= 1000 and len(net.speaker) <= 12 and sets <= _MOST_SCHEDULED_SETS
        else:
            searchable = configurations * sets << events <= _MOST_PATTERNS
        if policy is None and not (self.exact and searchable):
            policy = PerRelay(scenario) if self.relaying.one_hop_xor else BestRoute(scenario)
        self.policy = None if policy is None else Batched(policy)
        self.nominal = self._decide(scenario.power_budget)
        # Without batteries or slots, fixed powers may stand for their proportions.
        if net.limits.per_node or net.limits.slotted:
            net.limits.check(
                self.nominal[1], net.limits.income(np.full(len(self.gain), scenario.power_budget))
            )

    def _configurations(self, power: np.ndarray, risk: np.ndarray) -> list[np.ndarray]:
        """(points, relays) configurations, of which one has the least (outcomes,) `risk` at each point."""
        net = self.net
        if net.relays and self.relaying.one_hop_xor:
            group = RelayGroup(net, range(net.relays), range(net.sensors))
            loss = link_losses(self.known, net.links.sender, power)
            return [group.choose(loss, np.tile(risk, (len(power), 1)))]
        each = itertools.product(*(net.links.operations(relay) for relay in range(net.relays)))
        return [np.tile(np.array(words, np.int64), (len(power), 1)) for words in each]

    def _safest(self, states: States, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scheduled set, at equal power, and the configuration with the least (outcomes,) `risk`."""
        net, rows = self.net, np.arange(len(self.gain))
        allowed, decisions = net.limits.steady(states.level, states.budget), []
        for scheduled in itertools.combinations(range(net.transmitters), net.limits.slots):
            power = allowed.divided(np.isin(np.arange(net.transmitters), scheduled))
            decisions += [(configuration, power) for configuration in self._configurations(power, risk)]
        if len(decisions) == 1:
            return decisions[0]
        risks = [expectation.outcome_probabilities(net, self.known, *each) @ risk for each in decisions]
        configurations, powers = map(np.array, zip(*decisions, strict=True))
        best = np.argmin(risks, axis=0)
        return configurations[best, rows], powers[best, rows]

    def _decide(self, budget: float) -> tuple[np.ndarray, np.ndarray]:
        states = States.at_start(self.scenario, self.scenario.process.covariance("P0"), self.gain, budget)
        if self.policy is None:
            assert self.table is not None
            return self._safest(states, self.table[:, 1])
        decision = self.policy.decide(pack(self.scenario, states))
        require_xor(decision.scheme, "stability theorem", instead="use relay_gym.evaluate")
        return unpack_decision(self.scenario, decision, len(self.gain))

    def __call__(self, budget: float) -> tuple[np.ndarray, np.ndarray]:
        """The two means, and their errors."""
        net, (configuration, power) = self.net, self.nominal
        if budget != self.scenario.power_budget:
            configuration, power = self._decide(budget)
            if np.array_equal(power, self.nominal[1]):  # a policy with fixed powers: keep their proportions
                power = net.limits.allowed(net.limits.income(np.full(len(power), budget))).divided(power)
        if self.table is not None:
            costs = expectation.outcome_probabilities(net, self.known, configuration, power) @ self.table
        else:
            loss = expectation.decision_losses(net, self.known, configuration, power)
            uniforms = np.random.default_rng(self.seed).random((*loss.shape, max(1, 8192 // len(loss))))
            outcomes = self.relaying.outcomes(net, configuration, uniforms > loss[..., None])
            sets, where = np.unique(outcomes, return_inverse=True)
            costs = _set_costs(self.scenario, sets)[where.reshape(len(loss), -1)].mean(axis=1)
        means = costs.reshape(_REPLICATES, -1, 2).mean(axis=1)
        error = np.array([np.ptp(mean_interval(column)) / 2 for column in means.T])
        error = np.maximum(error, self.unseen)
        # An event that no sample met may still have this probability: the rule of three.
        return means.mean(axis=0), error if self.exact else np.maximum(error, 3 / uniforms[:, 0].size)


def _disjoint_paths(net: Network) -> int:
    """The most measurements that one step can deliver: a maximum flow, with one packet through each node."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    # Node t has an entrance t and an exit T + t. Then come the gateway and a source of all the sensors.
    size = net.transmitters
    gateway, source, nodes = 2 * size, 2 * size + 1, np.arange(size)
    receiver = np.concatenate([np.full(size, gateway), net.sensors + net.listener])
    capacity = np.zeros((source + 1, source + 1), np.int32)
    capacity[source, : net.sensors] = 1
    capacity[nodes, size + nodes] = net.links.failure < 1
    capacity[size + net.links.sender, receiver] = net.fading.mean > 0
    return int(maximum_flow(csr_array(capacity), source, gateway).flow_value)


def _objection(scenario: Scenario) -> str:
    net = network(scenario)
    if not net.fading.independent:
        return "the theorem needs fading that is independent in time"
    if net.harvest.varies:
        return "the theorem needs the budget at every step, which a varying harvest does not supply"
    outputs = sorted((len(sensor.rows) for sensor in scenario.sensors), reverse=True)
    if sum(outputs[: net.limits.slots]) < net.states <= sum(outputs):
        return "the theorem needs the whole state measured in one step, for which there are too few slots"
    if net.several_hops and sum(outputs[: (paths := _disjoint_paths(net))]) < net.states <= sum(outputs):
        return (
            "the theorem needs the whole state measured in one step, but the relays can carry only "
            f"{paths} of the {net.sensors} measurements at a time"
        )
    return ""


def _least_budget(scenario: Scenario, holds: Callable[[float], bool]) -> float | None:
    """Bisect between budgets that the gains set, so that the answer scales with the unit of power."""
    if holds(0.0):
        return 0.0
    net = network(scenario)
    largest = min(net.limits.largest_budget, MAX_MAGNITUDE)  # a store must hold one refill
    gains = net.fading.mean[(net.fading.mean > 0) & np.isfinite(net.fading.mean)]
    if not gains.size:
        return 0.0 if holds(scenario.power_budget or largest) else None
    at_knee = net.curves.knee**2 / gains
    low, high = float(at_knee.min()) / _SNR_RANGE, min(float(at_knee.max()) * _SNR_RANGE, largest)
    if net.limits.slotted and holds(low):  # on a perfect link, any power above 0 is enough to hold a slot
        return 0.0
    if not holds(high):
        return None
    halvings = math.ceil(math.log2(max(math.log(high / low) / math.log1p(_BUDGET_PRECISION), 1)))
    with task("finding the least budget", halvings) as advance:
        for _ in range(halvings):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if holds(middle) else (middle, high)
            advance(1)
    return high


def _check(scenario: Scenario, integrand: _Integrand) -> Stability:
    """The condition at the scenario's budget, and the least budget that meets it."""
    norm = float(np.linalg.norm(network(scenario).plant.A, 2))
    norm = 1.0 if abs(norm - 1) < _ROUND_OFF else norm
    objection = "" if norm < 1 else _objection(scenario)

    def holds(budget: float) -> bool:
        if norm < 1 or objection:
            return norm < 1
        mean, error = integrand(budget)
        return bool(norm**2 * (mean[1] + error[1]) < 1 - _ROUND_OFF)

    least = _least_budget(scenario, holds) if scenario.has_power else None
    (failure, surviving), (error, _) = (part.tolist() for part in integrand(scenario.power_budget))
    note = (
        "the plant is stable, so the mean covariance is bounded under every policy"
        if is_stable(scenario)
        else objection
    )
    max_norm = 1 / math.sqrt(failure) if failure else math.inf
    return Stability(
        failure, error, norm, norm**2 * surviving, max_norm, holds(scenario.power_budget), least, note
    )


def stability(
    scenario: Source, policy: Policy | None = None, *, samples: int | None = None, seed: int = 0
) -> Stability:
    """Check the condition for a policy that depends on the gains alone.

    Any other policy is made one by always showing it the first state of an episode. The default is equal
    power, with the configuration and the scheduled set that are least likely to lose rank; on a
    large network it is the per-relay rule, or `best-route` with several hops or other operations. A
    guarantee covers that policy and, where the cost is Tr P, the exhaustive search at the same powers.

    Args:
        scenario: anything that `Scenario.load` takes.
        policy: the policy to check.
        samples: how many points of the gains to integrate over; by default more on a small network.
        seed: scrambles those points.
    """
    scenario = Scenario.load(scenario)
    net = network(scenario)
    obstacles = {
        "local estimates": net.estimator.by_age,
        "channels": net.channels,
        "links that share a Markov chain": net.fading.law.together,
    }
    if obstacle := next((name for name, present in obstacles.items() if present), None):
        raise UnsupportedError(
            f"the paper's stability theorem does not cover {obstacle}; use `scenario check`, which says "
            "what is known, or relay_gym.evaluate"
        )
    is_small = net.transmitters <= 7 and _scheduled_sets(net) <= 3 and relaying_of(net).one_hop_xor
    samples = check_count(
        (2**15 if is_small else 2**10) if samples is None else samples, "samples", 2 * _REPLICATES
    )
    with task("checking stability"):
        return _check(scenario, _Integrand(scenario, policy, samples, check_count(seed, "seed", 0)))
