"""Pairwise coordinate search: one transmitter at a time hands power to another, with no derivatives.

A descent stalls at a table's corners, and stops in the dips between them. Here each pair first tries
every transfer that puts one of its links on a breakpoint, and then ever smaller ones. The corners belong
to single transmitters, so a point that no pair can improve is a local minimum. Transfers are kept
short until that is reached, as a long one may lead away from a better minimum nearby.
"""

import math

import numpy as np

from baselines.one_step.descent.bfgs import Descent, descent_space
from baselines.one_step.descent.objective import NO_TABLES, UNUSED, Case, EventTables, cost_at, load_candidate
from baselines.one_step.power.breakpoints import Breakpoints, find_breakpoints
from baselines.one_step.problem import Problem, Solution
from relay_gym.model.links import Links
from relay_gym.runtime.jit import inlined, kernel
from relay_gym.runtime.threads import in_parallel

_SWEEPS = 20
_NEAR = 0.2  # the longest short transfer, as a share of the power that it takes from
_NUDGES = (3e-2, 3e-3, 3e-4)  # first transfers, as shares of the lesser power; one that helps is doubled
_NOISE = 1e-13  # relative decrease that counts as none


@inlined
def _list_targets(
    case: Case, of_link: np.ndarray, breakpoints: Breakpoints, t: int, targets: np.ndarray
) -> None:
    """Fill `targets` with the powers to try for transmitter t, and then infinity."""
    links, belief, most = case.links, case.belief, min(case.spend, case.cap[t])
    targets[0], targets[1], count = 0.0, most, 2
    for k in range(len(links.sender)):
        if links.sender[k] == t and of_link[k] != UNUSED:
            for amplitude in breakpoints.point[round(belief.curve[case.s, k])]:
                power = (amplitude / belief.scale[case.s, k]) ** 2
                if 0 < power < most:
                    targets[count], count = power, count + 1
    targets[count] = math.inf


@inlined
def _transfer(case: Case, now: Solution, i: int, j: int, amount: float, d: Descent) -> bool:
    """Move `amount` of power to transmitter i from j, if that is allowed and helps."""
    s, power = case.s, now.power[case.s]
    first, second = power[i] + amount, power[j] - amount
    if not (amount != 0 and 0 <= first <= case.cap[i] and 0 <= second <= case.cap[j]):
        return False
    for t in range(len(power)):
        d.trial[t] = math.sqrt(first if t == i else second if t == j else power[t])
    value = cost_at(case, d.trial, d.losses, d.patterns)
    if not value < now.value[s] - _NOISE * abs(value):
        return False
    power[i], power[j], now.value[s] = first, second, value
    return True


@kernel
def _exchange(
    links: Links,
    tables: EventTables,
    problem: Problem,
    breakpoints: Breakpoints,
    order: np.ndarray,
    tolerance: float,
    far: bool,
    room: tuple[Descent, np.ndarray],
    now: Solution,
    start: int,
    stop: int,
) -> None:
    (d, targets), size = room, now.power.shape[1]
    for s in range(start, stop):
        power = now.power[s]
        events = load_candidate(
            links, tables, now.configuration[s], problem.cost.table[s], d.losses, d.patterns
        )
        case = Case(links, problem.belief, s, events, problem.spend[s], problem.cap[s])
        for t in range(size):
            _list_targets(case, d.losses.of_link, breakpoints, t, targets[t])
        reach = _NEAR
        for _ in range(_SWEEPS):
            before = now.value[s]
            for index in range(size * size):
                i, j = order[s, index // size], order[s, index % size]
                if i == j:
                    continue
                for target in targets[i]:
                    if target == math.inf:
                        break
                    within_reach = -reach * power[i] <= target - power[i] <= reach * power[j]
                    if within_reach or (target == 0 and not far):
                        _transfer(case, now, i, j, target - power[i], d)
                for share in _NUDGES:
                    amount = share * min(power[i], power[j])
                    while amount <= reach * power[j] and _transfer(case, now, i, j, amount, d):
                        amount *= 2
            if before - now.value[s] <= tolerance * abs(before):
                if reach == 1 or not far:
                    break
                reach = 1.0


def exchange_power(
    links: Links,
    problem: Problem,
    now: Solution,
    order: np.ndarray | None = None,
    tolerance: float = 1e-7,
    *,
    far: bool = True,
    tables: EventTables = NO_TABLES,
) -> None:
    """Improve the powers of `now` in place, taking the nodes by number or in a (states, nodes) `order`.

    The values of `now` must be those of its decisions. It ends when a sweep over all pairs saves less
    than `tolerance` of the value. Without `far`, the only long transfers are those that switch a node off.
    """
    breakpoints, (count, size) = find_breakpoints(problem.belief.curves), now.power.shape
    turns = np.tile(np.arange(size), (count, 1)) if order is None else order

    def work(start: int, stop: int) -> None:
        room = (
            descent_space(links, tables),
            np.empty((size, 3 + len(links.first) * breakpoints.point.shape[1])),
        )
        _exchange(links, tables, problem, breakpoints, turns, tolerance, far, room, now, start, stop)

    in_parallel(work, count, 4)
