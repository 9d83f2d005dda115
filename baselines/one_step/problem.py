"""What `solve` takes and returns."""

import copy
import itertools
from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from baselines.one_step.penalty import Penalty
from relay_gym.expectation import next_costs
from relay_gym.model.knowledge import Belief, belief
from relay_gym.model.links import Links, as_masks
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import relaying_of
from relay_gym.model.relaying.xor import XOR
from relay_gym.model.spending.limits import Allowance
from relay_gym.scenario import Scenario
from relay_gym.state import States

_ROUND_OFF = 1e-9  # relative; between equal costs it must not decide
MINIMUM_SHARE = 1e-9  # of the most that a node may spend: it keeps a slot, and serves a perfect link

# The rules for relays. Each may do anything; or it sends the XOR of the scheduled sensors in its mask; or
# it sends the XOR of its whole mask, and nothing unless all of that is scheduled.
ANY, SCHEDULED_INPUTS, WHOLE_MASK = range(3)

Starts = Literal["equal", "best", "all", "dense"]


class CostTable(NamedTuple):
    """A cost for each outcome in the relaying's `outcome_list`. It must not rise as more is recovered."""

    table: np.ndarray  # (states, outcomes)

    def of(self, net: Network, covariance: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
        """The (states, outcomes) costs of some outcomes, or by default of the whole list."""
        if outcomes is None:
            return self.table
        return self.table[:, np.searchsorted(relaying_of(net).outcome_list(net), outcomes)]


class WeightedTrace(NamedTuple):
    """The cost Tr(W P'), which also serves where the outcomes are too many to list."""

    weight: np.ndarray  # (states, n, n) W

    def of(self, net: Network, covariance: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
        """As `CostTable.of`, with the constant of the scenario's cost added."""
        if (self.weight == net.cost.weight).all():
            return next_costs(net, covariance, outcomes)
        changes = 1 + np.flatnonzero((self.weight[1:] != self.weight[:-1]).any(axis=(1, 2)))
        weighted, parts = copy.copy(net), []
        weighted.estimator = copy.copy(net.estimator)
        for start, stop in itertools.pairwise([0, *changes, len(covariance)]):
            weighted.estimator.cost = net.cost._replace(weight=self.weight[start])
            parts.append(next_costs(weighted, covariance[start:stop], outcomes))
        return np.concatenate(parts)


class Savings(NamedTuple):
    """A cost that is a sum over separate plants, each of which is recovered or not."""

    ends: np.ndarray  # (states, sensors, 2) each plant's cost if it is lost, and if it is recovered

    def of(self, net: Network, covariance: np.ndarray, outcomes: np.ndarray | None = None) -> np.ndarray:
        """As `CostTable.of`."""
        sets = np.arange(2**net.sensors) if outcomes is None else outcomes
        recovered = sets >> np.arange(net.sensors)[:, None] & 1
        return self.ends[..., 0] @ (1.0 - recovered) + self.ends[..., 1] @ recovered


Cost = CostTable | WeightedTrace | Savings
CostKind = TypeVar("CostKind", bound=Cost)


class Problem(NamedTuple, Generic[CostKind]):
    """A batch of one-step problems. `build_problem` makes one."""

    belief: Belief
    covariance: np.ndarray  # (states, n, n); with local estimates, the plants' blocks one below the other
    cost: CostKind
    spend: np.ndarray  # (states,) the power to share out
    cap: np.ndarray  # (states, transmitters) the most that each may have

    @property
    def most(self) -> np.ndarray:
        """(states, transmitters) what each node could have, were it alone."""
        return np.minimum(self.cap, self.spend[:, None])

    def take(self, rows: np.ndarray | slice) -> "Problem":
        """Some of the problems."""
        cost = type(self.cost)(self.cost[0][rows])
        return Problem(self.belief.take(rows), self.covariance[rows], cost, self.spend[rows], self.cap[rows])


def build_problem(belief: Belief, covariance: np.ndarray, cost: Cost, allowance: Allowance) -> Problem:
    """A Problem whose powers keep to an allowance."""
    parts = covariance, cost[0], allowance.total, allowance.cap  # in another layout they would compile anew
    covariance, costs, total, cap = (np.array(part, float, order="C") for part in parts)
    if covariance.ndim > 3:  # and so they would with another number of axes
        covariance = covariance.reshape(len(covariance), -1, covariance.shape[-1])
    return Problem(belief, covariance, type(cost)(costs), total, cap)


def myopic_problem(scenario: Scenario, states: States) -> Problem:
    """The paper's problem: spend the budget for the least expected cost of this step."""
    net = network(scenario)
    cost: Cost
    if net.estimator.by_age:
        ages = np.stack([states.age + 1, np.zeros_like(states.age)])
        cost = Savings(np.moveaxis(net.estimator.cost_at(ages), 0, -1))
    else:
        cost = WeightedTrace(net.cost.weight[None].repeat(len(states.gain), axis=0))
    allowance = net.limits.steady(states.level, states.budget)
    return build_problem(belief(scenario, states.gain), states.covariance, cost, allowance)


class Request(NamedTuple):
    """What to choose, and how hard to look.

    Attributes:
        caller: the name that a refusal begins with.
        search: "global" tries every configuration and scheduled set, and "local" serves any size.
            "quick" is global only where that takes no longer.
        power: the nodes that transmit share the spend equally, or as is best. With "priced" each takes what
            is best once its `penalty` is added, within its own limit but with no regard for the total.
        scheme: as in a `Decision`; with the scenario, it names the kind of relaying.
        rule: what the relays may do.
        masks: gives the (states, relays) masks of the rule; by default, all that each relay hears. Under ANY
            they are instead the start of a local search, and by default the per-relay choice.
        starts: of a global search for powers. "equal" is the paper's one run of SLSQP from equal power,
            "best" the most promising start of each configuration, and "dense" is "all" with no short cut
            for a smooth table of reception.
        seed: fixes the samples, if the network needs any.
        coupled: (n, n) the states that P may come to couple, so that a refusal need not wait for them.
    """

    caller: str
    search: Literal["global", "local", "quick"]
    power: Literal["equal", "controlled", "priced"] = "controlled"
    penalty: Penalty | None = None
    scheme: str = XOR.name
    rule: int = ANY
    masks: Callable[[], np.ndarray] | None = None
    starts: Starts = "all"
    seed: int = 0
    coupled: np.ndarray | bool = False

    def allowed(self, net: Network, count: int) -> np.ndarray:
        """(states, relays) the sensors that the rule lets each relay use."""
        return self.masks() if self.masks and self.rule != ANY else np.tile(net.listen_masks, (count, 1))


class Solution(NamedTuple):
    """A decision for each problem, and its expected cost."""

    configuration: np.ndarray  # (states, relays)
    power: np.ndarray  # (states, transmitters)
    value: np.ndarray  # (states,)

    @classmethod
    def unsolved(cls, links: Links, count: int) -> "Solution":
        """Silent relays and no power, at an infinite cost, which any decision improves on."""
        transmitters = len(links.failure)
        masks = np.zeros((count, transmitters - links.sensors), np.int64)
        return cls(masks, np.zeros((count, transmitters)), np.full(count, np.inf))

    def take(self, rows: np.ndarray | slice) -> "Solution":
        """Some of the decisions."""
        return Solution(self.configuration[rows], self.power[rows], self.value[rows])

    def adopt(self, other: "Solution", rows: np.ndarray | None = None) -> None:
        """Take over, in place, those of the other's decisions that cost less; it may cover only `rows`."""
        rows = np.arange(len(self.value)) if rows is None else rows
        better = other.value + _ROUND_OFF * np.abs(other.value) < self.value[rows]
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[better]] = theirs[better]


def keep_slots(power: np.ndarray, most: np.ndarray, spend: np.ndarray) -> np.ndarray:
    """Raise (states, nodes) powers to the least that keeps a slot, within the (states,) spend."""
    power = np.maximum(power, MINIMUM_SHARE * most)
    total = power.sum(axis=1)
    return power * np.divide(spend, total, out=np.ones(len(total)), where=total > spend)[:, None]


def among(net: Network, words: np.ndarray, scheduled: np.ndarray) -> np.ndarray:
    """(states, relays) operations without the inputs and the relays that are not `scheduled`."""
    inputs = np.unique(net.speaker)
    bits = np.bitwise_or.reduce(as_masks([1 << t for t in inputs.tolist()]) * scheduled[:, inputs], axis=1)
    masks, codes = net.links.split(words)
    return net.links.join(masks & bits[:, None], codes) * scheduled[:, net.sensors :]
