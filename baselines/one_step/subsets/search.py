"""Which scheduled sets to try: all of them, or greedy forward selection and then local search by swaps.

A *way* to fill the slots is a scheduled set with one configuration. Up to 1,000 ways, the local search too
tries them all. Beyond, it fills the slots one at a time. It then changes one member, or two for a sensor and
its relay, for as long as that helps.
"""

import functools
import itertools
import math

import numpy as np

from baselines.one_step.descent.multi_start import MAX_TRANSMITTERS
from baselines.one_step.problem import Problem, Request, Solution
from baselines.one_step.size import chunks, for_larger_networks
from baselines.one_step.subsets.controlled import ControlledSets
from baselines.one_step.subsets.priced import PricedSets
from baselines.one_step.subsets.scheduled_set import EMPTY, KEEP
from baselines.one_step.subsets.valuation import EqualPowerSets, Trials
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.network import Network

MAX_WAYS = 50_000
_FEW_WAYS = 1000  # up to here, trying them all takes little longer than a local search
_PASSES = 8  # at most, over a set's neighbours
_CONTROLLED = 32  # the most sets that get power control in a pass of the local search
_VALUES = 2**20  # at a time


@functools.lru_cache(maxsize=8)
def _list_sets(net: Network) -> tuple[np.ndarray | None, int]:
    """The sets in which each relay hears a sensor, and their count with all their configurations.

    Where there are too many to list: None, and the number of sets.
    """
    slots, nodes = net.limits.slots, net.transmitters
    count = sum(math.comb(nodes, size) for size in range(slots + 1))
    if slots > MAX_TRANSMITTERS or count > MAX_WAYS:
        return None, count
    every = (each for size in range(slots, -1, -1) for each in itertools.combinations(range(nodes), size))
    sets = np.array([each + (EMPTY,) * (slots - len(each)) for each in every])
    member = (sets[:, :, None] == np.arange(nodes)).any(axis=1)
    ways = np.ones(len(sets))
    for relay, heard in enumerate(net.heard):
        ways *= np.where(member[:, net.sensors + relay], 2 ** member[:, heard].sum(axis=1) - 1, 1)
    return sets[ways > 0], int(ways.sum())


def check_size(net: Network, request: Request) -> None:
    sets, ways = _list_sets(net)
    if sets is None or ways > MAX_WAYS:
        raise UnsupportedError(
            f"{request.caller} would search {rounded_count(ways)} ways to fill {net.limits.slots} slots from "
            f"{net.transmitters} transmitters; its limit is {MAX_TRANSMITTERS} slots and {MAX_WAYS:,} ways. "
            f"Use {for_larger_networks(net)}"
        )


def _members(power: np.ndarray, slots: int) -> np.ndarray:
    """(states, slots) the nodes with power, and then EMPTY."""
    nodes = np.argsort(power <= 0, axis=1, kind="stable")[:, :slots]
    return np.where(np.take_along_axis(power, nodes, axis=1) > 0, nodes, EMPTY)


def _trials(power: np.ndarray, moves: np.ndarray) -> Trials:
    """These moves, from the scheduled nodes of (states, transmitters) powers in every state."""
    return Trials(np.arange(len(power)), _members(power, moves.shape[1]), moves)


def _search_all(sets: EqualPowerSets) -> Solution:
    best, moves = Solution.unsolved(sets.net.links, len(sets.problem.spend)), _list_sets(sets.net)[0]
    assert moves is not None
    rows, before, _ = _trials(best.power, moves)
    for part in chunks(len(rows), 1 + _VALUES // len(moves)):
        sets.improve(Trials(rows[part], before[part], moves), best)
    return best


@functools.lru_cache(maxsize=8)
def _neighbours(net: Network) -> np.ndarray:
    """Moves that change one slot, or give two to a relay and a sensor that it hears.

    A sensor far from the gateway and its relay are each of no use without the other.
    """
    slots, pairs = range(net.limits.slots), list(zip(net.speaker, net.sensors + net.listener, strict=True))
    changes = [{j: node} for j in slots for node in range(EMPTY, net.transmitters)]
    changes += [{i: sensor, j: relay} for i, j in itertools.combinations(slots, 2) for sensor, relay in pairs]
    return np.array([[change.get(j, KEEP) for j in slots] for change in changes])


def _search_nearby(sets: EqualPowerSets) -> Solution:
    """Fill the slots one at a time, and then move to the best neighbour for as long as that helps."""
    net, slots, count = sets.net, sets.net.limits.slots, len(sets.problem.spend)
    best, stay = Solution.unsolved(net.links, count), np.full((1, slots), KEEP)
    sets.screen(_trials(best.power, stay), best)
    joining = np.full((net.transmitters, slots), KEEP)
    joining[:, -1] = np.arange(net.transmitters)
    grown = best
    for _ in range(slots):  # even through sizes that do worse, as a larger one may do better
        trials, grown = _trials(grown.power, joining), Solution.unsolved(net.links, count)
        sets.screen(trials, grown)
        best.adopt(grown)
    sets.improve(_trials(np.where(np.isfinite(grown.value)[:, None], grown.power, best.power), stay), best)

    rows = np.arange(count)
    for _ in range(_PASSES):
        before = best.power[rows]
        sets.improve(Trials(rows, _members(before, slots), _neighbours(net)), best)
        rows = rows[((best.power[rows] > 0) != (before > 0)).any(axis=1)]
        if not len(rows):
            break
    return best


def try_every_set(net: Network, problem: Problem, request: Request) -> Solution:
    kind = EqualPowerSets if request.power == "equal" else ControlledSets
    return _search_all(kind(net, problem, request))


def search_locally(net: Network, problem: Problem, request: Request) -> Solution:
    listed, ways = _list_sets(net)
    search = _search_nearby if listed is None or ways > _FEW_WAYS else _search_all
    if request.power == "equal":
        return search(EqualPowerSets(net, problem, request))
    if request.power == "controlled":
        return search(ControlledSets(net, problem, request._replace(starts="all"), _CONTROLLED))
    sets = PricedSets(net, problem, request)
    best = search(sets)
    sets.refine_around(best)
    sets.improve(_trials(best.power, np.full((1, net.limits.slots), KEEP)), best)
    return best
