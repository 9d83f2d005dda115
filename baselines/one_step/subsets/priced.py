"""Scheduled sets whose members pay a penalty for their power: coordinate descent over discrete levels."""

import math
from typing import NamedTuple

import numpy as np

from baselines.one_step.power.levels import priced_levels, with_losses
from baselines.one_step.problem import MINIMUM_SHARE, Problem, Request, Solution
from baselines.one_step.subsets.scheduled_set import ScheduledSet, set_cost
from baselines.one_step.subsets.valuation import EqualPowerSets, set_search
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

_SWEEPS = 4  # at most, of each member's best response
_FINER = np.geomspace(1 / 1.4, 1.4, 13)  # the last levels, around each member's power


class PricedLevels(NamedTuple):
    """Power levels with their penalties, and room to choose. The levels are last, as a member scans them."""

    power: np.ndarray  # (states, transmitters, levels), ascending
    penalty: np.ndarray  # (states, transmitters, levels)
    loss: np.ndarray  # (states, links, levels)
    level: np.ndarray  # (slots,) each member's choice
    receiver: np.ndarray  # (slots,) the far ends of one member's links
    corner: np.ndarray  # (2^slots, levels) the cost for each fate of those links


@compiled
def _respond(failure: np.ndarray, priced: PricedLevels, s: int, i: int, subset: ScheduledSet) -> float:
    """Give slot i its best level, and return the expected cost, without penalties.

    The cost is multilinear in the losses of the member's own links, so its corners give every level's.
    """
    links, levels, corner = 0, span(0, priced.power.shape[2]), priced.corner
    for j in range(i, subset.size[1]):
        if j == i or subset.operation[j] >> i & 1:
            priced.receiver[links], links = j, links + 1
    for lost in range(1 << links):
        for own in range(links):
            subset.loss[priced.receiver[own], i] = lost >> own & 1
        cost = set_cost(failure, subset)
        for level in levels:
            corner[lost, level] = cost
    for own in range(links - 1, -1, -1):
        loss = priced.loss[s, subset.link[priced.receiver[own], i]]
        for lost in range(1 << own):
            arrives, fails = corner[lost], corner[lost | 1 << own]
            for level in levels:
                arrives[level] += loss[level] * (fails[level] - arrives[level])
    lowest, chosen, penalty = math.inf, 0, priced.penalty[s, subset.node[i]]
    for level in levels:
        if corner[0, level] + penalty[level] < lowest:
            lowest, chosen = corner[0, level] + penalty[level], int(np.int64(level))
    priced.level[i], subset.power[i] = chosen, priced.power[s, subset.node[i], chosen]
    for j in priced.receiver[:links]:
        subset.loss[j, i] = priced.loss[s, subset.link[j, i], chosen]
    return corner[0, chosen]


@inlined
def _take_turns(failure: np.ndarray, priced: PricedLevels, s: int, subset: ScheduledSet) -> float:
    """All members start at their most, so that a sensor and its relay see what they save together."""
    value, size, settled = subset.cost[0], subset.size[1], 0
    for turn in range(_SWEEPS * size):
        held = priced.level[turn % size] if turn >= size else -1
        value = _respond(failure, priced, s, turn % size, subset)
        settled = settled + 1 if priced.level[turn % size] == held else 1
        if settled == size:
            break
    for j in range(size):
        value += priced.penalty[s, subset.node[j], priced.level[j]]
    return value


class PricedSets(EqualPowerSets):
    """Values sets at the powers that are best once they are paid for. It heeds no total."""

    _try_sets = staticmethod(set_search(_take_turns))

    def __init__(self, net: Network, problem: Problem, request: Request) -> None:
        super().__init__(net, problem, request)
        self._set_levels(priced_levels(net, problem))

    def _set_levels(self, power: np.ndarray) -> None:
        assert self.request.penalty is not None
        penalty, loss = self.request.penalty.at(power), with_losses(self.net, self.problem, power).loss
        self._levels = [np.ascontiguousarray(part.swapaxes(1, 2)) for part in (power, penalty, loss)]
        least_penalty = self._levels[1].min(axis=2, initial=0).sum(axis=1)
        self.candidates = self.candidates._replace(least_loss=loss[:, -1].copy(), least_penalty=least_penalty)

    def _given(self) -> PricedLevels:
        slots, (power, penalty, loss) = self.net.limits.slots, self._levels
        level, receiver = np.zeros((2, slots), np.int64)
        return PricedLevels(power, penalty, loss, level, receiver, np.zeros((2**slots, power.shape[2])))

    def refine_around(self, best: Solution) -> None:
        """From now on, choose among finer levels around the powers of `best`."""
        most = self.candidates.most[:, None]
        self._set_levels(np.clip(best.power[:, None] * _FINER[:, None], MINIMUM_SHARE * most, most))
