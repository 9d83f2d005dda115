"""Global search over configurations and powers on a small network.

The local minima of power control differ in which links get through, so each configuration has many
starts (`starts`), and each start descends (`descent`). Under a steep curve the best few results are
then finished by moves that can cross corners (`exchange`).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.descent import FINE, ROUGH, Descent, descend, descend_from, descent_space
from baselines.optimiser.exchange import exchange_power
from baselines.optimiser.landmarks import Landmarks, landmarks
from baselines.optimiser.objective import Problem, Solution, build_problem, cost_at, load_costs
from baselines.optimiser.starts import EVERYONE, Cells, cell_space, lay_out, next_cell, set_start
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.coding import Links
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, inlined
from relay_gym.runtime.threads import in_parallel

MAX_TRANSMITTERS = 10
MAX_STARTS = 50_000

_FINALISTS = 16  # under a steep curve
_ALIKE = 0.05  # two results are one finalist if no packet's loss differs by more


class Finalists(NamedTuple):
    """The best unlike decisions so far in each state."""

    configuration: np.ndarray  # (states, finalists, relays)
    power: np.ndarray  # (states, finalists, transmitters)
    value: np.ndarray  # (states, finalists); infinite for an empty place
    packet_loss: np.ndarray  # (states, finalists, transmitters)


def count_starts(net: Network) -> int:
    """The size of the search: configurations times sets of transmitters that may be on."""
    return math.prod(net.operation_counts) * (2**net.transmitters - 1)


def is_small(net: Network) -> bool:
    return net.transmitters <= MAX_TRANSMITTERS and count_starts(net) <= MAX_STARTS


def all_configurations(net: Network, method: str) -> np.ndarray:
    """(configurations, relays) masks, for a method that tries each one with power control."""
    if not is_small(net):
        raise UnsupportedError(
            f"{method} would search {rounded_count(math.prod(net.operation_counts))} configurations of "
            f"{net.transmitters} transmitters; its limit is {MAX_TRANSMITTERS} transmitters and "
            f"{MAX_STARTS:,} for configurations times (2^transmitters - 1). "
            "Use local-search or select-then-power"
        )
    return np.array(list(itertools.product(*map(net.operations, range(net.relays)))), dtype=np.int64)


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


@compiled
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
    steep, size, count = marks.foot.shape[1] > 0, len(d.amplitude), candidates.shape[1]
    tolerance, favourite, favourite_value = ROUGH if steep else FINE, np.empty(size), np.empty(count)
    for s in range(start, stop):
        best = math.inf
        for turn in range(2 * count if thorough else count):
            scouting, c = turn < count, turn % count
            configuration = candidates[s % len(candidates), c]
            load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
            lay_out(links, problem, marks, s, configuration, cells)
            cells.place[0], depth, lowest = cells.ranges[0], 0, math.inf
            # A gentle curve's cells overlap, so that their ceilings bound nothing.
            while next_cell(
                links, problem, s, configuration, depth, min(best, lowest) if steep else math.inf, cells, d
            ):
                depth = size - 1
                for short in range(EVERYONE, size if steep else 0):
                    if not set_start(cells, short, problem.spend[s], problem.cap[s], d):
                        continue
                    value = cost_at(
                        links, problem.belief, s, configuration, d.amplitude, d.losses, d.patterns
                    )
                    if scouting and value < lowest:
                        lowest = favourite_value[c] = value
                        _copy(d.amplitude, favourite)
                    elif not scouting and (steep or value != favourite_value[c]):
                        value = descend(links, problem, s, configuration, best, tolerance, d)
                        _nominate(finalists, s, configuration, value, d)
                        best = min(best, value)
            if lowest < math.inf:
                _copy(favourite, d.amplitude)
                d.floor[:] = 0.0
                value = descend(links, problem, s, configuration, best, tolerance, d)
                _nominate(finalists, s, configuration, value, d)
                best = min(best, value)


def _finish(net: Network, problem: Problem, finalists: Finalists) -> Solution:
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


def solve_globally(net: Network, problem: Problem, candidates: np.ndarray, thorough: bool = True) -> Solution:
    """The best of some configurations, each at its best powers.

    Args:
        net: a network that `is_small`.
        problem: the batch, with a table of costs that does not rise as more is recovered.
        candidates: (1 or states, configurations, relays) masks.
        thorough: if False, each configuration gets only its best-looking start.
    """
    if not problem.cap.size:
        problem = build_problem(net, *problem[:4])
    marks, candidates = landmarks(problem.belief.curves), np.ascontiguousarray(candidates)
    shape = len(problem.spend), _FINALISTS if marks.steep and thorough else 1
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
    if marks.steep:
        return _finish(net, problem, finalists)
    return Solution(finalists.configuration[:, 0], finalists.power[:, 0], finalists.value[:, 0])
