"""A slow reference for `solve`: enumeration of the configurations, and a direct search for powers.

All it knows of the relaying is the independent events, which fail with probabilities q_e, and the outcome
o(x) of each pattern x of them. It minimises

    sum over x of cost[o(x)] * product over e of (1 - q_e if x_e else q_e)

It is written to be read, not to be quick, and shares no descent, table or pruning with the methods.
"""

import itertools

import numpy as np

from baselines.one_step.power.direct_search import Effort, Value, best_powers
from baselines.one_step.problem import CostTable, Problem, Request, Solution
from baselines.one_step.size import chunks
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of
from relay_gym.model.relaying.patterns import all_pattern_probabilities
from relay_gym.model.spending.limits import shared

_EFFORT = Effort(points=1024, starts=6, halvings=np.arange(0.5, 12, 0.5))
_TRANSFERS = np.geomspace(0.5, 1e-4, 40)  # as shares of the giver's power
_PROBABILITIES = 2**22  # at a time


def expected_cost(net: Network, problem: Problem, scheme: str, configuration: np.ndarray) -> Value:
    """The objective of one (relays,) configuration, as a function of the powers."""
    relaying = relaying_of(net, scheme)
    outcomes, of_pattern = np.unique(relaying.outcome_table(net, configuration), return_inverse=True)
    if isinstance(problem.cost, CostTable):
        cost = problem.cost.table[:, np.searchsorted(relaying.outcome_list(net), outcomes[of_pattern])]
    else:
        cost = problem.cost.of(net, problem.covariance, outcomes)[:, of_pattern]

    def value(power: np.ndarray) -> np.ndarray:
        states, points, nodes = power.shape
        known = problem.belief.take(np.repeat(np.arange(states), points))
        link_loss = link_losses(known, net.links.sender, np.ascontiguousarray(power.reshape(-1, nodes)))
        event_loss = relaying.event_losses(net, link_loss, np.tile(configuration, (states * points, 1)))
        chance = all_pattern_probabilities(event_loss).reshape(states, points, -1)
        return np.einsum("spx,sx->sp", chance, cost)

    return value


def _equal_powers(net: Network, problem: Problem) -> np.ndarray:
    """(states, sets, transmitters) equal shares for each set of nodes that may be scheduled."""
    sets = np.array(list(itertools.product((1.0, 0.0), repeat=net.transmitters)))
    sets = sets[sets.sum(axis=1) <= net.limits.slots] if net.limits.slotted else sets[:1]
    each = [shared(np.tile(weights, (len(problem.cap), 1)), problem.spend, problem.cap) for weights in sets]
    return np.stack(each, axis=1)


def _transfer(net: Network, problem: Problem, value: Value, power: np.ndarray) -> np.ndarray:
    """Improve (states, 1, transmitters) powers by ever smaller transfers from one node to another.

    They keep the total, so the other nodes stay on any corners of the curve that they have found.
    """
    giver, taker = np.indices((net.transmitters,) * 2).reshape(2, -1)
    direction = np.eye(net.transmitters)[taker] - np.eye(net.transmitters)[giver]
    ceiling = problem.most[:, None] * ((power > 0) | (not net.limits.slotted))
    for share in _TRANSFERS:
        amount = np.minimum(share * power[:, 0, giver], (ceiling - power)[:, 0, taker])
        tried = power + amount[:, :, None] * direction
        power = np.take_along_axis(tried, value(tried).argmin(axis=1)[:, None, None], axis=1)
    return power


def _solve_for(
    net: Network, problem: Problem, request: Request, configuration: np.ndarray, effort: Effort
) -> Solution:
    """The best powers for one configuration."""
    cost = expected_cost(net, problem, request.scheme, configuration)

    def affordable(power: np.ndarray) -> np.ndarray:
        total, spend = power.sum(axis=2, keepdims=True), problem.spend[:, None, None]
        over = (total > spend) & (request.power == "controlled")
        return power * np.divide(spend, total, out=np.ones(total.shape), where=over)

    def value(power: np.ndarray) -> np.ndarray:
        return cost(affordable(power)) + (request.penalty.at(power).sum(axis=2) if request.penalty else 0.0)

    if request.power == "equal":
        tried = _equal_powers(net, problem)
    else:
        tried = _transfer(net, problem, value, affordable(best_powers(net, problem, value, effort)[:, None]))
    values = value(tried)
    power = tried[np.arange(len(tried)), values.argmin(axis=1)]
    sends = (power[:, net.sensors :] > 0) | (not net.limits.slotted)
    return Solution(configuration * sends, power, values.min(axis=1))


def search(net: Network, problem: Problem, request: Request, effort: Effort = _EFFORT) -> Solution:
    kind = relaying_of(net, request.scheme)
    operations = [kind.operations(net, relay) for relay in range(net.relays)]
    best, rows = Solution.unsolved(net.links, len(problem.spend)), np.arange(len(problem.spend))
    for part in chunks(len(rows), _PROBABILITIES // (effort.points * 2 ** kind.event_count(net))):
        own = request._replace(penalty=request.penalty and request.penalty.take(part))
        for configuration in np.array(list(itertools.product(*operations)), np.int64):
            best.adopt(_solve_for(net, problem.take(part), own, configuration, effort), rows[part])
    return best
