"""Enumeration of the configurations, and under slots of the scheduled sets, each at its best powers.

power        for each choice
equal        the exact sum over its patterns of events
controlled   descents from many starts (`descent/multi_start.py`)
priced       a direct search (`power/direct_search.py`), of the best choice at each point
"""

import math
from collections.abc import Iterator

import numpy as np

from baselines.one_step.descent.multi_start import MAX_STARTS, MAX_TRANSMITTERS, best_candidate
from baselines.one_step.general.choices import Choices, list_choices, list_scheduled, live_links
from baselines.one_step.power.direct_search import Effort, best_powers
from baselines.one_step.power.levels import with_losses
from baselines.one_step.problem import ANY, CostTable, Problem, Request, Solution, keep_slots
from baselines.one_step.size import chunks, count_slots
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.network import Network
from relay_gym.model.relaying import Relaying, relaying_of
from relay_gym.model.spending.limits import shared

MAX_EVENTS = 16
_PRICED_EFFORT = Effort(points=256, starts=2, halvings=np.arange(1, 8))
_PRICED_STATES = 256  # at a time


def check_size(net: Network, request: Request) -> None:
    kind = relaying_of(net, request.scheme)
    if net.transmitters <= MAX_TRANSMITTERS:
        count = math.prod(len(kind.operations(net, relay)) for relay in range(net.relays))
        starts = (count if request.rule == ANY else 1) * (2**net.transmitters - 1)
        if starts <= MAX_STARTS and kind.exact_events(net) <= MAX_EVENTS:
            return
    instead = "best-route" if net.several_hops else "max-age" if count_slots(net) else "per-relay"
    raise UnsupportedError(
        f"{request.caller} has only the general method for {kind.summary}, and this network has "
        f"{rounded_count(math.prod(net.operation_counts))} configurations of {net.transmitters} transmitters "
        f"on {kind.exact_events(net)} independent events; its limit is {MAX_TRANSMITTERS} transmitters, "
        f"{MAX_EVENTS} events and {MAX_STARTS:,} for configurations times (2^transmitters - 1). "
        f"Use {instead}"
    )


def _costs(net: Network, kind: Relaying, problem: Problem, choices: Choices) -> np.ndarray:
    """(states, outcomes) the costs of the outcomes that these choices can have."""
    if isinstance(problem.cost, CostTable):
        return problem.cost.table.take(np.searchsorted(kind.outcome_list(net), choices.outcomes), axis=1)
    return np.ascontiguousarray(problem.cost.of(net, problem.covariance, choices.outcomes))


def _at_powers(
    net: Network, problem: Problem, choices: Choices, cost: np.ndarray, power: np.ndarray
) -> Solution:
    """The best choice at (states, transmitters) powers."""
    choice, value = choices.cheapest(net, cost, with_losses(net, problem, power[:, None]).loss)
    return Solution(choices.configuration[choice[:, 0]], power, value[:, 0])


def best_at(net: Network, problem: Problem, power: np.ndarray) -> Solution:
    """The best configuration at (states, transmitters) powers that are given."""
    kind = relaying_of(net)
    choices = list_choices(net, kind, live_links(net, problem.belief))
    return _at_powers(net, problem, choices, _costs(net, kind, problem, choices), power)


def _solve_among(net: Network, problem: Problem, request: Request, choices: Choices) -> Solution:
    """The best of these choices, for the nodes that have a cap above 0."""
    cost = _costs(net, relaying_of(net, request.scheme), problem, choices)
    if request.power == "equal" or not choices.needed.any():
        power = shared(np.ones(problem.cap.shape), problem.spend, problem.cap)
        return _at_powers(net, problem, choices, cost, power)
    candidates = np.column_stack([choices.configuration, np.arange(len(choices.configuration))])
    tabulated = problem._replace(cost=CostTable(cost))
    found = best_candidate(net.links, tabulated, candidates[None], request.starts, choices.tables)
    row = found.configuration[:, -1]
    return Solution(choices.configuration[row], found.power * choices.needed[row], found.value)


def _solve_scheduled(net: Network, problem: Problem, request: Request, sets: list[Choices]) -> Solution:
    """The best over scheduled sets. No slot goes to a node that can have no power."""
    best, able = Solution.unsolved(net.links, len(problem.spend)), problem.most > 0
    for choices in sets:
        members = choices.needed[0]
        if len(rows := np.flatnonzero(able[:, members].all(axis=1))):
            own = problem.take(rows)._replace(cap=np.where(members, problem.cap[rows], 0.0))
            found = _solve_among(net, own, request, choices)
            best.adopt(found._replace(power=keep_slots(found.power, own.most, own.spend)), rows)
    return best


def _solve_priced(net: Network, problem: Problem, request: Request, choices: Choices) -> Solution:
    cost, penalty = _costs(net, relaying_of(net, request.scheme), problem, choices), request.penalty
    assert penalty is not None

    def value(power: np.ndarray) -> np.ndarray:
        least = choices.cheapest(net, cost, with_losses(net, problem, power).loss)[1]
        return least + penalty.at(power).sum(axis=2)

    power = best_powers(net, problem, value, _PRICED_EFFORT)
    sends = (power[:, net.sensors :] > 0) | (not net.limits.slotted)
    configuration = _at_powers(net, problem, choices, cost, power).configuration
    return Solution(configuration * sends, power, value(power[:, None])[:, 0])


def _parts(net: Network, request: Request, count: int) -> Iterator[tuple[np.ndarray, tuple[int, ...] | None]]:
    """Rows to solve together, and the configuration that the request's rule holds them to."""
    rows = np.arange(count)
    if request.rule != ANY:
        distinct, which = np.unique(request.allowed(net, count), axis=0, return_inverse=True)
        yield from ((rows[which == index], tuple(held)) for index, held in enumerate(distinct.tolist()))
    else:
        size = _PRICED_STATES if request.power == "priced" else count
        yield from ((rows[part], None) for part in chunks(count, size))


def search(net: Network, problem: Problem, request: Request) -> Solution:
    kind, live = relaying_of(net, request.scheme), live_links(net, problem.belief)
    best = Solution.unsolved(net.links, len(problem.spend))
    for rows, held in _parts(net, request, len(problem.spend)):
        part, penalty = problem.take(rows), request.penalty and request.penalty.take(rows)
        own = request._replace(penalty=penalty)
        if request.power == "priced":
            found = _solve_priced(net, part, own, list_choices(net, kind, live, held))
        elif count_slots(net):
            found = _solve_scheduled(net, part, own, list_scheduled(net, kind, live, held, request.rule))
        else:
            found = _solve_among(net, part, own, list_choices(net, kind, live, held))
        best.adopt(found, rows)
    return best
