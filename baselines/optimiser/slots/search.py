"""Which crews to try."""

import functools
import itertools
import math

import numpy as np

from baselines.optimiser.joint import MAX_TRANSMITTERS
from baselines.optimiser.problem import Solution
from baselines.optimiser.slots.crew import EMPTY, KEEP
from baselines.optimiser.slots.equal import Crews, Offer
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.network import Network

MAX_WAYS = 50_000  # to fill the slots: sets of holders, each with each of its configurations
_FEW_WAYS = 1000  # up to here, trying them all takes little longer than a local search
_PASSES = 8  # at most, over a crew's neighbours
_RATINGS = 2**20  # at a time, which bounds the memory


@functools.lru_cache(maxsize=8)
def _list_crews(net: Network) -> tuple[np.ndarray | None, int]:
    """The crews in which each relay hears a sensor, and their count with all their configurations.

    Where there are too many to list: None, and the number of sets of holders.
    """
    slots, nodes = net.limits.slots, net.transmitters
    count = sum(math.comb(nodes, size) for size in range(slots + 1))
    if slots > MAX_TRANSMITTERS or count > MAX_WAYS:
        return None, count
    sets = (each for size in range(slots, -1, -1) for each in itertools.combinations(range(nodes), size))
    crews = np.array([each + (EMPTY,) * (slots - len(each)) for each in sets])
    holds = (crews[:, :, None] == np.arange(nodes)).any(axis=1)
    ways = np.ones(len(crews))
    for relay, heard in enumerate(net.heard):
        ways *= np.where(holds[:, net.sensors + relay], 2 ** holds[:, heard].sum(axis=1) - 1, 1)
    return crews[ways > 0], int(ways.sum())


def all_crews(net: Network, method: str, instead: str) -> np.ndarray:
    """(crews, slots) every useful set of holders, for a method that tries each one."""
    crews, ways = _list_crews(net)
    if crews is None or ways > MAX_WAYS:
        raise UnsupportedError(
            f"{method} would search {rounded_count(ways)} ways to fill {net.limits.slots} slots from "
            f"{net.transmitters} transmitters; its limit is {MAX_TRANSMITTERS} slots and {MAX_WAYS:,} ways. "
            f"Use {instead}"
        )
    return crews


def _members(power: np.ndarray, seats: int) -> np.ndarray:
    """(states, seats) the nodes with power, and then EMPTY."""
    nodes = np.argsort(power <= 0, axis=1, kind="stable")[:, :seats]
    return np.where(np.take_along_axis(power, nodes, axis=1) > 0, nodes, EMPTY)


def _offer(crews: Crews, power: np.ndarray, moves: np.ndarray) -> Offer:
    """These moves, from the holders of (states, transmitters) powers in every state."""
    return Offer(np.arange(len(power)), _members(power, crews.net.limits.slots), moves)


def _stay(crews: Crews) -> np.ndarray:
    return np.full((1, crews.net.limits.slots), KEEP)


def search_all(crews: Crews, candidates: np.ndarray) -> Solution:
    """The best of the (crews, slots) candidates."""
    best = Solution.unsolved(crews.net, len(crews.problem.spend))
    offer, size = _offer(crews, best.power, candidates), 1 + _RATINGS // len(candidates)
    for part in (slice(start, start + size) for start in range(0, len(best.value), size)):
        crews.challenge(Offer(offer.rows[part], offer.before[part], candidates), best)
    return best


def revalue(crews: Crews, power: np.ndarray, best: Solution | None = None) -> Solution:
    """The best decisions for the holders of (states, transmitters) powers, or `best` if that is better."""
    best = best or Solution.unsolved(crews.net, len(power))
    crews.challenge(_offer(crews, power, _stay(crews)), best)
    return best


@functools.lru_cache(maxsize=8)
def _neighbours(net: Network) -> np.ndarray:
    """Moves that change one seat, or give two to a relay and a sensor that it hears.

    A sensor far from the gateway and its relay are each worth nothing without the other.
    """
    seats, pairs = range(net.limits.slots), list(zip(net.speaker, net.sensors + net.listener, strict=True))
    changes = [{j: node} for j in seats for node in range(EMPTY, net.transmitters)]
    changes += [{i: sensor, j: relay} for i, j in itertools.combinations(seats, 2) for sensor, relay in pairs]
    return np.array([[change.get(j, KEEP) for j in seats] for change in changes])


def _search_nearby(crews: Crews) -> Solution:
    """Fill the seats one at a time, and then move to the best neighbour for as long as that helps."""
    net, seats, count = crews.net, crews.net.limits.slots, len(crews.problem.spend)
    best = Solution.unsolved(net, count)
    crews.draft(_offer(crews, best.power, _stay(crews)), best)
    joining = np.full((net.transmitters, seats), KEEP)
    joining[:, -1] = np.arange(net.transmitters)
    grown = best
    for _ in range(seats):  # even through sizes that do worse, as a larger one may do better
        offer, grown = _offer(crews, grown.power, joining), Solution.unsolved(net, count)
        crews.draft(offer, grown)
        best.adopt(grown)
    revalue(crews, np.where(np.isfinite(grown.value)[:, None], grown.power, best.power), best)

    rows = np.arange(count)
    for _ in range(_PASSES):
        before = best.power[rows]
        crews.challenge(Offer(rows, _members(before, seats), _neighbours(net)), best)
        rows = rows[((best.power[rows] > 0) != (before > 0)).any(axis=1)]
        if not len(rows):
            break
    return best


def search_quickly(crews: Crews) -> Solution:
    """The best of all crews where they are few, and otherwise a local search."""
    candidates, ways = _list_crews(crews.net)
    return _search_nearby(crews) if candidates is None or ways > _FEW_WAYS else search_all(crews, candidates)
