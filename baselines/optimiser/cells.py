"""The starts of global power control under a steep curve, for one state and configuration.

The feet of the waterfalls on a transmitter's links cut its power into ranges. A cell is one range for
each transmitter, and has one start or a few.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.descent import Descent, to_amplitudes
from baselines.optimiser.landmarks import Landmarks
from baselines.optimiser.objective import cost_at, is_used
from baselines.optimiser.problem import Problem, Wiring
from relay_gym.model.coding import Links
from relay_gym.runtime.jit import compiled, inlined

EVERYONE = -1
_NO_GAIN = 1e-9  # a cell is skipped unless its bound is lower than the best value by this share
_OFF = 1e-12  # of the spend: the aim of a transmitter that is off, so that it takes what caps leave over


class Cells(NamedTuple):
    """Each transmitter's ranges of power, in ascending order, and the cell now in hand."""

    foot: np.ndarray  # (transmitters, most + 1) where a range begins; infinity after the last
    aim: np.ndarray  # (transmitters, most) the power that clears the range's waterfall
    ranges: np.ndarray  # (transmitters,) how many each has
    place: np.ndarray  # (transmitters,) the range of each in this cell


def cell_space(net: Wiring, marks: Landmarks) -> Cells:
    size, most = net.transmitters, 1 + (1 + net.relays) * marks.foot.shape[1]
    return Cells(
        np.zeros((size, most + 1)), np.zeros((size, most)), np.zeros(size, np.int64), np.zeros(size, np.int64)
    )


@inlined
def _insert(cells: Cells, t: int, foot: float, aim: float) -> None:
    place = cells.ranges[t]
    while cells.foot[t, place - 1] > foot:
        cells.foot[t, place], cells.aim[t, place] = cells.foot[t, place - 1], cells.aim[t, place - 1]
        place -= 1
    cells.foot[t, place], cells.aim[t, place] = foot, aim
    cells.ranges[t] += 1


@compiled
def lay_out(
    links: Links, problem: Problem, marks: Landmarks, s: int, configuration: np.ndarray, cells: Cells
) -> None:
    """Find the ranges that each transmitter can afford in state s, and stand before the first cell."""
    spend, waterfalls = problem.spend[s], marks.foot.shape[1]
    for t in range(len(cells.ranges)):
        cells.ranges[t], cells.foot[t, 0], cells.aim[t, 0] = 1, 0.0, _OFF * spend
    for k in range(len(links.sender)):
        t, curve, scale = links.sender[k], round(problem.belief.curve[s, k]), problem.belief.scale[s, k]
        if 0 < scale < math.inf and is_used(links, configuration, k):
            most = min(spend, problem.cap[s, t])
            for index in range(waterfalls):
                foot, aim = (
                    (marks.foot[curve, index] / scale) ** 2,
                    (marks.shoulder[curve, index] / scale) ** 2,
                )
                if foot < most:
                    _insert(cells, t, foot, min(aim, most))
    for t in range(len(cells.ranges)):
        cells.foot[t, cells.ranges[t]] = math.inf
    cells.place[0] = cells.ranges[0]


@inlined
def _spare_power(cells: Cells, depth: int, spend: float) -> float:
    """What is left when the transmitters up to `depth` stand at the feet of their ranges."""
    for t in range(depth + 1):
        spend -= cells.foot[t, cells.place[t]]
    return spend


@inlined
def _set_ceiling(cells: Cells, depth: int, spare: float, cap: np.ndarray, amplitude: np.ndarray) -> None:
    """The most that each transmitter has anywhere in the cells that agree with this one up to `depth`."""
    for t in range(len(amplitude)):
        most = spare
        if t <= depth:
            most = min(cells.foot[t, cells.place[t]] + spare, cells.foot[t, cells.place[t] + 1])
        amplitude[t] = math.sqrt(min(most, cap[t]))


@inlined
def next_cell(
    links: Links,
    problem: Problem,
    s: int,
    configuration: np.ndarray,
    depth: int,
    to_beat: float,
    cells: Cells,
    d: Descent,
) -> bool:
    """Step on from the transmitter `depth` to the next cell that is affordable and may beat `to_beat`.

    Cells are taken depth first, from the highest ranges down. More power never hurts, so no point in a
    cell is better than its ceiling. Returns False when none is left.
    """
    while depth >= 0:
        cells.place[depth] -= 1
        if cells.place[depth] < 0:
            depth -= 1
            continue
        spare = _spare_power(cells, depth, problem.spend[s])
        if spare < 0:
            continue
        if to_beat < math.inf:
            _set_ceiling(cells, depth, spare, problem.cap[s], d.trial)
            bound = cost_at(links, problem.belief, s, configuration, d.trial, d.losses, d.patterns)
            if bound > to_beat - _NO_GAIN * abs(to_beat):
                continue
        if depth == len(cells.place) - 1:
            return True
        depth += 1
        cells.place[depth] = cells.ranges[depth]
    return False


@inlined
def set_start(cells: Cells, short: int, spend: float, cap: np.ndarray, d: Descent) -> bool:
    """Put one of the cell's starts in `d`. Returns False if there is no such start.

    With `short` = EVERYONE, the aims are scaled up to the spend, or else drawn back towards the feet
    until they fit. Where they do not fit, there is also a start for each transmitter `short` that can
    bear the whole shortfall. The descent is to stay above the feet, as a long step could otherwise leave
    this cell's minimum unfound.
    """
    power, feet, aims = d.amplitude, 0.0, 0.0
    for t in range(len(power)):
        power[t], d.floor[t] = cells.aim[t, cells.place[t]], cells.foot[t, cells.place[t]]
        feet, aims = feet + d.floor[t], aims + power[t]
    if short != EVERYONE:
        power[short] -= aims - spend
        if not (aims > spend and power[short] > d.floor[short] > 0):
            return False
    elif aims > spend:
        for t in range(len(power)):
            power[t] = d.floor[t] + (power[t] - d.floor[t]) * (spend - feet) / (aims - feet)
    for t in range(len(power)):
        d.floor[t] = math.sqrt(d.floor[t])
    to_amplitudes(power, spend, cap)
    return True
