"""Power control without derivatives: one transmitter at a time hands power to another.

A descent stalls at a table's corners, and stops in the dips between them. Here each pair first tries
every transfer that puts one of its links on a landmark, and then ever smaller ones. The corners belong
to single transmitters, so a point that no pair can improve is a local minimum. Transfers are kept
short until that is reached, as a long one may lead away from a better minimum nearby.
"""

import math

import numpy as np

from baselines.optimiser.descent import Descent, descent_space
from baselines.optimiser.landmarks import Landmarks, landmarks
from baselines.optimiser.objective import cost_at, is_used, load_costs
from baselines.optimiser.problem import Problem, Solution, Wiring
from relay_gym.model.coding import Links
from relay_gym.runtime.jit import entry, inlined
from relay_gym.runtime.threads import in_parallel

_SWEEPS = 20
_NEAR = 0.2  # the longest short transfer, as a share of the power that it takes from
_NUDGES = (3e-2, 3e-3, 3e-4)  # first transfers, as shares of the lesser power; one that helps is doubled
_NOISE = 1e-13  # relative decrease that counts as none


@inlined
def _list_stops(
    links: Links,
    problem: Problem,
    marks: Landmarks,
    s: int,
    configuration: np.ndarray,
    t: int,
    stops: np.ndarray,
) -> None:
    """Fill `stops` with the powers worth a try for transmitter t, and then infinity."""
    most = min(problem.spend[s], problem.cap[s, t])
    stops[0], stops[1], count = 0.0, most, 2
    for k in range(len(links.sender)):
        if links.sender[k] == t and is_used(links, configuration, k):
            for amplitude in marks.stop[round(problem.belief.curve[s, k])]:
                power = (amplitude / problem.belief.scale[s, k]) ** 2
                if 0 < power < most:
                    stops[count], count = power, count + 1
    stops[count] = math.inf


@inlined
def _transfer(
    links: Links,
    problem: Problem,
    s: int,
    now: Solution,
    pair: tuple[int, int],
    amount: float,
    d: Descent,
) -> bool:
    """Move `amount` of power to the first of the pair from the second, if that is allowed and helps."""
    power, (i, j) = now.power[s], pair
    first, second = power[i] + amount, power[j] - amount
    if not (amount != 0 and 0 <= first <= problem.cap[s, i] and 0 <= second <= problem.cap[s, j]):
        return False
    for t in range(len(power)):
        d.trial[t] = math.sqrt(first if t == i else second if t == j else power[t])
    value = cost_at(links, problem.belief, s, now.configuration[s], d.trial, d.losses, d.patterns)
    if not value < now.value[s] - _NOISE * abs(value):
        return False
    power[i], power[j], now.value[s] = first, second, value
    return True


@entry
def _exchange(
    links: Links,
    problem: Problem,
    marks: Landmarks,
    order: np.ndarray,
    tolerance: float,
    far: bool,
    d: Descent,
    now: Solution,
    start: int,
    stop: int,
) -> None:
    size = now.power.shape[1]
    stops = np.empty((size, 3 + (1 + now.configuration.shape[1]) * marks.stop.shape[1]))
    for s in range(start, stop):
        power = now.power[s]
        load_costs(links.sensors, now.configuration[s], problem.cost[s], d.patterns)
        for t in range(size):
            _list_stops(links, problem, marks, s, now.configuration[s], t, stops[t])
        reach = _NEAR
        for _ in range(_SWEEPS):
            before = now.value[s]
            for index in range(size * size):
                pair = i, j = order[s, index // size], order[s, index % size]
                if i == j:
                    continue
                for target in stops[i]:
                    if target == math.inf:
                        break
                    within_reach = -reach * power[i] <= target - power[i] <= reach * power[j]
                    if within_reach or (target == 0 and not far):
                        _transfer(links, problem, s, now, pair, target - power[i], d)
                for share in _NUDGES:
                    amount = share * min(power[i], power[j])
                    while amount <= reach * power[j] and _transfer(links, problem, s, now, pair, amount, d):
                        amount *= 2
            if before - now.value[s] <= tolerance * abs(before):
                if reach == 1 or not far:
                    break
                reach = 1.0


def exchange_power(
    net: Wiring,
    problem: Problem,
    now: Solution,
    order: np.ndarray,
    tolerance: float = 1e-7,
    *,
    far: bool = True,
) -> None:
    """Improve the powers of `now` in place, taking the nodes in the (states, transmitters) `order`.

    The values of `now` must be those of its decisions. It ends when a sweep over all pairs saves less
    than `tolerance` of the value. Without `far`, the only long transfers are those that switch a node off.
    """
    marks = landmarks(problem.belief.curves)

    def work(start: int, stop: int) -> None:
        _exchange(net.links, problem, marks, order, tolerance, far, descent_space(net), now, start, stop)

    in_parallel(work, len(now.value), 4)
