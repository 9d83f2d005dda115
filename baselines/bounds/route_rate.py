"""A bound for several hops: a linear programme over the mean flow of packets through the network.

1. In one step, the recovered sensors have node-disjoint paths to the gateway over links that delivered. That
   holds with XOR too: each node sends one packet, so no cut of m nodes passes more than m measurements
   (Menger's theorem). On average the paths are a flow. Sensor i sends the share s_i of the steps into it,
   each node passes at most one unit, and each link at most what its sender's mean power buys.
2. The cost is at least a convex function of s, by Jensen's inequality as in `packet_rate`. Tangents to that
   function are added one by one (Kelley's cutting planes), and any number of them gives a bound.
3. Let c_i(a) be the least that sensor i adds to the lossless cost at age a. Each age occurs in at most the
   share s_i of the steps, so for every m the sensor adds at least

       c_i(m) - s_i * sum over a < m of (c_i(m) - c_i(a)).

   For separate plants these amounts add up. Otherwise the largest counts.
"""

from collections.abc import Callable

import numpy as np

from baselines.bounds.method import BoundMethod
from baselines.bounds.packet_rate import priced_packets, steady_cost
from baselines.bounds.terms import Terms
from baselines.mdp import features
from relay_gym.errors import InputError
from relay_gym.expectation import lossless_covariance, next_covariances
from relay_gym.model.network import network
from relay_gym.model.relaying.hops import HOPS
from relay_gym.scenario import Scenario, separate_plants

_AGES = 96
_TANGENTS = 40
_STEEPEST = 1e6  # slope over the lossless cost; leaving out steeper lines keeps the programme well scaled
_SETTLED = 1e-4  # a constraint that would gain less than this share is left out
_TOLERANCE = 1e-6  # relative; it covers the solver's own


class _Programme:
    """Minimise the cost, subject to rows @ x <= limits and x >= 0. The attributes pick parts of x."""

    def __init__(self, links: int, transmitters: int, sensors: int) -> None:
        ends = np.cumsum([links, transmitters, sensors])
        self.flow, self.power, self.added, (self.cost,) = np.split(np.eye(ends[-1] + 1), ends)
        self.rows: list[np.ndarray] = []
        self.limits: list[np.ndarray] = []

    def require(self, rows: np.ndarray, at_most: np.ndarray | float) -> None:
        self.rows.append(np.atleast_2d(rows))
        self.limits.append(np.broadcast_to(at_most, len(self.rows[-1])))

    def solve(self) -> np.ndarray | None:
        from scipy.optimize import linprog

        found = linprog(self.cost, np.vstack(self.rows), np.concatenate(self.limits))
        return found.x if found.success else None


def _limit_the_flow(programme: _Programme, scenario: Scenario, terms: Terms) -> np.ndarray:
    """Step 1, with powers as shares of the supply. Returns the rows that give each sensor's share s."""
    net, flow, power = network(scenario), programme.flow, programme.power
    sender, supply = net.links.sender, terms.supply or 1.0
    sent = (sender == np.arange(net.transmitters)[:, None]) @ flow
    heard = (net.listener == np.arange(net.relays)[:, None]) @ flow[net.transmitters :]
    programme.require(heard - sent[net.sensors :], 0)
    programme.require(sent, 1 - net.links.failure)
    programme.require(sent.sum(axis=0), terms.slots or net.transmitters)
    if not net.has_power:
        programme.require(flow, np.minimum(net.fading.mean, 1) * (1 - net.links.failure[sender]))
        return sent[: net.sensors]
    most = np.minimum(terms.peak, terms.supply if terms.harvest is None else terms.harvest)
    programme.require(power, most / supply)
    programme.require(power.sum(axis=0), 1)
    multipliers, packets = priced_packets(scenario, terms, len(sender))
    for multiplier, surplus in zip(multipliers[::2] * terms.supply, packets[::2], strict=True):
        binds = surplus < 1 - _SETTLED  # no flow is above 1 anyway
        programme.require((flow - multiplier * power[sender])[binds], surplus[binds])
    return sent[: net.sensors]


def _costs_by_age(scenario: Scenario, terms: Terms) -> tuple[float, np.ndarray]:
    """The lossless cost, and (sensors, ages) c_i(a): all the other sensors are recovered meanwhile."""
    net = network(scenario)
    if net.estimator.by_age:
        costs = net.estimator.age_costs(_AGES)
        return float(costs[:, 0].sum()), costs - costs[:, :1]
    P = np.repeat(lossless_covariance(scenario)[None], net.sensors, axis=0)
    others, costs = ~(1 << np.arange(net.sensors)) & (-1 if net.sensors == 64 else 2**net.sensors - 1), []
    for _ in range(_AGES):
        costs.append(np.einsum("sab,ab->s", P, terms.weight))
        held = np.einsum("saa->s", P) > net.plant.ceiling / _STEEPEST
        P = np.where(held[:, None, None], P, next_covariances(net, P, others[:, None])[:, 0])
    return float(costs[0][0]), np.transpose(costs) - costs[0][0]


def _are_separate(scenario: Scenario) -> bool:
    try:
        separate_plants(scenario)
    except InputError:
        return False
    return True


def _add_tangents(
    programme: _Programme,
    x: np.ndarray,
    share: np.ndarray,
    cost_and_slope: Callable[[np.ndarray], tuple[float, np.ndarray]],
    unit: float,
) -> np.ndarray:
    """Step 2, from the programme's solution x, until no tangent cuts the solution off."""
    last = np.ones(len(share))
    for _ in range(_TANGENTS):
        # Halfway there the tangent is less steep. The function may have no value at a share of 0.
        for point in ((last + share @ x) / 2, np.maximum(share @ x, last / 100)):
            cost, slope = (part / unit for part in cost_and_slope(point))
            cuts = cost + slope @ (share @ x - point) > programme.cost @ x * (1 + _SETTLED)
            if cuts and np.abs(slope).max() + cost < _STEEPEST:
                break
        else:
            return x
        programme.require(slope @ share - programme.cost, slope @ point - cost)
        if (better := programme.solve()) is None:
            return x
        x, last = better, point
    return x


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    net = network(scenario)
    lossless, by_age = _costs_by_age(scenario, terms)
    if not 0 < lossless < np.inf:
        return None
    programme = _Programme(len(net.links.sender), net.transmitters, net.sensors)  # in units of `lossless`
    share = _limit_the_flow(programme, scenario, terms)

    # The lines of step 3 need costs that never fall with age. Lowering a cost keeps the bound valid.
    rising = np.minimum.accumulate(by_age[:, ::-1], axis=1)[:, ::-1] / lossless
    for i, costs in enumerate(rising):
        slope = np.arange(1, _AGES + 1) * costs - np.cumsum(costs)
        kept = slope < _STEEPEST
        programme.require(-programme.added[i] - slope[kept, None] * share[i], -costs[kept])
    added = programme.added.sum(axis=0) if _are_separate(scenario) else programme.added
    programme.require(added - programme.cost, -1)

    x = programme.solve()
    if x is None:
        return None
    if not net.estimator.by_age:
        x = _add_tangents(programme, x, share, steady_cost(scenario, terms), lossless)
    return float(lossless * (programme.cost @ x) * (1 - _TOLERANCE))


bound = BoundMethod(
    _compute,
    assumes=[
        features.Feature("several hops, or relays that only forward", lambda each: HOPS.serves(network(each)))
    ],
    ignores=[
        features.FINITE_BANK,
        features.FINITE_BATTERIES,
        features.Feature("that losses compound along a path", lambda each: each.several_hops),
        features.RUNS_OF_LOSSES,
        features.LASTING_FADES,
        features.IMPERFECT_CSI,
    ],
)
