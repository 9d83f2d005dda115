"""Global power control under a steep curve, whose local minima differ in which links get through.

Starts sit on the links' waterfalls (`cells`), and each descends. The best few unlike results are then
finished by moves that can cross a table's corners (`exchange`).
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.cells import EVERYONE, Cells, cell_space, lay_out, next_cell, set_start
from baselines.optimiser.descent import ROUGH, Descent, descend, descend_from, descent_space
from baselines.optimiser.exchange import exchange_power
from baselines.optimiser.landmarks import Landmarks, landmarks
from baselines.optimiser.objective import cost_at, load_costs
from baselines.optimiser.problem import Problem, Solution, Wiring
from relay_gym.model.coding import Links
from relay_gym.runtime.jit import compiled, entry, inlined
from relay_gym.runtime.threads import in_parallel

_FINALISTS = 16
_ALIKE = 0.05  # two results are one finalist if no packet's loss differs by more


class Finalists(NamedTuple):
    """The best unlike decisions so far in each state."""

    configuration: np.ndarray  # (states, finalists, relays)
    power: np.ndarray  # (states, finalists, transmitters)
    value: np.ndarray  # (states, finalists); infinite for an empty place
    packet_loss: np.ndarray  # (states, finalists, transmitters)


@inlined
def _is_alike(finalists: Finalists, s: int, place: int, configuration: np.ndarray, loss: np.ndarray) -> bool:
    """Whether a finalist delivers the same packets about as often."""
    sensors = len(loss) - len(configuration)
    for t in range(len(loss)):
        if abs(finalists.packet_loss[s, place, t] - loss[t]) > _ALIKE:
            return False
    for relay in range(len(configuration)):
        if (
            loss[sensors + relay] < 1 - ROUGH
            and finalists.configuration[s, place, relay] != configuration[relay]
        ):
            return False
    return True


@inlined
def _nominate(finalists: Finalists, s: int, configuration: np.ndarray, value: float, d: Descent) -> None:
    """Let the descent's result challenge the finalist that it is like, or else the worst."""
    rival = 0
    for place in range(finalists.value.shape[1]):
        if _is_alike(finalists, s, place, configuration, d.losses.packet):
            rival = place
            break
        if finalists.value[s, place] > finalists.value[s, rival]:
            rival = place
    if value < finalists.value[s, rival]:
        finalists.value[s, rival] = value
        for relay in range(len(configuration)):
            finalists.configuration[s, rival, relay] = configuration[relay]
        for t in range(len(d.amplitude)):
            finalists.power[s, rival, t] = d.amplitude[t] ** 2
            finalists.packet_loss[s, rival, t] = d.losses.packet[t]


@compiled
def _try_start(
    links: Links,
    problem: Problem,
    s: int,
    configuration: np.ndarray,
    best: float,
    d: Descent,
    finalists: Finalists,
) -> float:
    """Descend from the start in `d`, nominate the result, and return the best value so far."""
    value = descend(links, problem, s, configuration, best, ROUGH, d)
    _nominate(finalists, s, configuration, value, d)
    return min(best, value)


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Numba's own slice assignment would allocate, and takes long to compile."""
    for t in range(len(source)):
        target[t] = source[t]


@entry
def _search(
    links: Links,
    problem: Problem,
    marks: Landmarks,
    candidates: np.ndarray,
    thorough: bool,
    cells: Cells,
    d: Descent,
    finalists: Finalists,
    start: int,
    stop: int,
) -> None:
    """Descend from each configuration's best-looking start and then, if `thorough`, from all the others.

    In that order, most of the others are dropped early.
    """
    size, count = len(d.amplitude), candidates.shape[1]
    favourite = np.empty(size)
    for s in range(start, stop):
        best = math.inf
        for turn in range(2 * count if thorough else count):
            scouting, configuration = turn < count, candidates[s % len(candidates), turn % count]
            load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
            lay_out(links, problem, marks, s, configuration, cells)
            depth, lowest = 0, math.inf
            while next_cell(links, problem, s, configuration, depth, min(best, lowest), cells, d):
                depth = size - 1
                for short in range(EVERYONE, size):
                    if not set_start(cells, short, problem.spend[s], problem.cap[s], d):
                        continue
                    if not scouting:
                        best = _try_start(links, problem, s, configuration, best, d, finalists)
                        continue
                    value = cost_at(
                        links, problem.belief, s, configuration, d.amplitude, d.losses, d.patterns
                    )
                    if value < lowest:
                        lowest = value
                        _copy(d.amplitude, favourite)
            if lowest < math.inf:
                _copy(favourite, d.amplitude)
                d.floor[:] = 0.0
                best = _try_start(links, problem, s, configuration, best, d, finalists)


def _finish(net: Wiring, problem: Problem, finalists: Finalists) -> Solution:
    """Exchange power in every finalist, and take each state's best to its minimum."""
    filled = np.isfinite(finalists.value)
    each = Solution(finalists.configuration[filled], finalists.power[filled], finalists.value[filled])
    order = np.tile(np.arange(net.transmitters), (len(each.value), 1))
    exchange_power(net, problem.take(np.nonzero(filled)[0]), each, order)
    finalists.power[filled], finalists.value[filled] = each.power, each.value
    winner = np.arange(len(filled)), finalists.value.argmin(axis=1)
    best = Solution(finalists.configuration[winner], finalists.power[winner], finalists.value[winner])
    descend_from(net, problem, best)
    return best


def search_waterfalls(net: Wiring, problem: Problem, candidates: np.ndarray, *, thorough: bool) -> Solution:
    """`solve_globally` for steep curves."""
    marks = landmarks(problem.belief.curves)
    shape = len(problem.spend), _FINALISTS if thorough else 1
    finalists = Finalists(
        np.zeros((*shape, net.relays), np.int64),
        np.zeros((*shape, net.transmitters)),
        np.full(shape, np.inf),
        np.full((*shape, net.transmitters), np.inf),
    )

    def work(start: int, stop: int) -> None:
        cells, d = cell_space(net, marks), descent_space(net)
        _search(net.links, problem, marks, candidates, thorough, cells, d, finalists, start, stop)

    in_parallel(work, len(problem.spend), 16)
    return _finish(net, problem, finalists)
