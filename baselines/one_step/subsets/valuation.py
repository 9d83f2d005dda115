"""Valuing scheduled sets, each with all the operations that are allowed; by default at equal power.

A set's cost with every member at its most is a bound, which rules most sets out before powers are chosen.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.one_step.problem import Problem, Request, Solution
from baselines.one_step.subsets.scheduled_set import (
    Candidates,
    ScheduledSet,
    build_candidates,
    fill_slots,
    load_operations,
    next_operations,
    set_cost,
    set_space,
)
from baselines.one_step.subsets.set_costs import SetCosts, build_set_costs, tabulate
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.reception import link_loss
from relay_gym.model.spending.limits import share
from relay_gym.runtime.jit import compiled, inlined, kernel
from relay_gym.runtime.threads import in_parallel

_SETS_A_THREAD = 500  # the fewest that are worth waking one for
_NOISE = 1e-13  # relative decrease that counts as none


class Trials(NamedTuple):
    """Sets to try in some of the states: each move, made on each state's set."""

    rows: np.ndarray  # (some states,)
    before: np.ndarray  # (some states, slots) nodes, or EMPTY
    moves: np.ndarray  # (moves, slots) nodes, EMPTY or KEEP


@inlined
def _beats(value: float, best: float) -> bool:
    return value + _NOISE * abs(value) < best


@compiled
def _record(sensors: int, subset: ScheduledSet, value: float, s: int, best: Solution) -> None:
    """Make the set's present operations and powers the decision of state s."""
    best.value[s], node = value, subset.node
    best.power[s, :], best.configuration[s, :] = 0.0, 0
    for j in range(subset.size[1]):
        best.power[s, node[j]] = subset.power[j]
        for i in range(subset.size[0] if j >= subset.size[0] else 0):
            best.configuration[s, node[j] - sensors] |= (subset.operation[j] >> i & 1) << node[i]


def set_search(choose_powers: Callable[..., float]) -> Callable[..., None]:
    """The loop over trials, for a compiled function that fills a set's powers and returns its value."""

    @kernel
    def try_sets(
        candidates: Candidates,
        costs: SetCosts,
        trials: Trials,
        room: tuple[ScheduledSet, Any],
        out: tuple[Solution, np.ndarray],
        start: int,
        stop: int,
    ) -> None:
        (subset, given), (best, values), failure = room, out, candidates.links.failure
        for index in range(start, stop):
            s = trials.rows[index]
            for m in range(len(trials.moves)):
                more = fill_slots(candidates, s, trials.before[index], trials.moves[m], subset)
                more = more and _beats(
                    tabulate(costs, s, subset) + candidates.least_penalty[s], best.value[s]
                )
                while more:
                    load_operations(candidates.least_loss[s], subset)
                    bound = set_cost(failure, subset) + candidates.least_penalty[s]
                    if _beats(bound, best.value[s]):
                        value = choose_powers(failure, given, s, subset)
                        values[0, index, m] = min(values[0, index, m], value)
                        values[1, index, m] = min(values[1, index, m], bound)
                        if _beats(value, best.value[s]):
                            _record(candidates.links.sensors, subset, value, s, best)
                    more = next_operations(candidates.rule, subset)

    return try_sets


@inlined
def _share_equally(
    failure: np.ndarray, given: tuple[Belief, np.ndarray], s: int, subset: ScheduledSet
) -> float:
    (belief, spend), size = given, subset.size[1]
    for j in range(size):
        subset.power[j] = 1.0
    share(subset.power[:size], spend[s], subset.most[:size])
    for i in range(size):
        amplitude = math.sqrt(subset.power[i])
        for j in range(i, size):
            if j == i or subset.operation[j] >> i & 1:
                k = subset.link[j, i]
                found = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude)
                subset.loss[j, i] = found[0]
    return set_cost(failure, subset)


class EqualPowerSets:
    """Values the scheduled sets of a batch of problems."""

    _try_sets = staticmethod(set_search(_share_equally))

    def __init__(self, net: Network, problem: Problem, request: Request) -> None:
        self.net, self.problem, self.request = net, problem, request
        self.candidates, self.costs = build_candidates(net, problem, request), build_set_costs(net, problem)

    def _given(self) -> tuple:
        """What one thread's choice of powers needs."""
        return self.problem.belief, self.problem.spend

    def screen(self, trials: Trials, best: Solution) -> np.ndarray:
        """An `improve` without power control. It returns (2, some states, moves) values and bounds.

        Both are infinite for a set that its bound rules out.
        """
        values = np.full((2, len(trials.rows), len(trials.moves)), np.inf)

        def work(start: int, stop: int) -> None:
            room = set_space(self.net), self._given()
            self._try_sets(self.candidates, self.costs, trials, room, (best, values), start, stop)

        in_parallel(work, len(trials.rows), 1 + _SETS_A_THREAD // len(trials.moves))
        return values

    def improve(self, trials: Trials, best: Solution) -> None:
        """Replace, in place, each decision of `best` that one of the trials improves."""
        self.screen(trials, best)
