"""The starts of power control under a steep curve, whose local minima differ in which links get through.

The feet of the waterfalls on a transmitter's links, up to 6 a curve, cut its power into ranges. A cell is one
range for each transmitter, and has one start or a few. Branch and bound lists the affordable cells.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.bfgs import Descent, to_amplitudes
from baselines.one_step.descent.objective import UNUSED, Case, bound_at
from baselines.one_step.power.breakpoints import Breakpoints
from relay_gym.model.links import Links
from relay_gym.runtime.jit import compiled, inlined

_EVERYONE = -1
_NO_GAIN = 1e-9  # a cell is skipped unless its bound is lower than the best value by this share
_OFF = 1e-12  # of the spend: the aim of a transmitter that is off, so that it takes what caps leave over


class Cells(NamedTuple):
    """Each transmitter's ranges of power, in ascending order, and the cell now in hand."""

    breakpoints: Breakpoints
    foot: np.ndarray  # (transmitters, most + 1) where a range begins; infinity after the last
    aim: np.ndarray  # (transmitters, most) the power that clears the range's waterfall
    ranges: np.ndarray  # (transmitters,) how many each has
    place: np.ndarray  # (transmitters,) the range of each in this cell


def cell_space(links: Links, breakpoints: Breakpoints) -> Cells:
    size = len(links.failure)
    most = 1 + len(links.first) * breakpoints.foot.shape[1]
    ranges, place = np.zeros((2, size), np.int64)
    return Cells(breakpoints, np.zeros((size, most + 1)), np.zeros((size, most)), ranges, place)


@inlined
def _insert(cells: Cells, t: int, foot: float, aim: float) -> None:
    place = cells.ranges[t]
    while cells.foot[t, place - 1] > foot:
        cells.foot[t, place], cells.aim[t, place] = cells.foot[t, place - 1], cells.aim[t, place - 1]
        place -= 1
    cells.foot[t, place], cells.aim[t, place] = foot, aim
    cells.ranges[t] += 1


@compiled
def _lay_out(case: Case, of_link: np.ndarray, cells: Cells) -> None:
    """Find the ranges that each transmitter can afford, and stand before the first cell."""
    links, belief, spend, breakpoints = case.links, case.belief, case.spend, cells.breakpoints
    for t in range(len(cells.ranges)):
        cells.ranges[t], cells.foot[t, 0], cells.aim[t, 0] = 1, 0.0, _OFF * spend
    for k in range(len(links.sender)):
        t, curve, scale = links.sender[k], round(belief.curve[case.s, k]), belief.scale[case.s, k]
        if 0 < scale < math.inf and of_link[k] != UNUSED:
            most = min(spend, case.cap[t])
            for index in range(breakpoints.foot.shape[1]):
                foot = (breakpoints.foot[curve, index] / scale) ** 2
                aim = (breakpoints.shoulder[curve, index] / scale) ** 2
                if foot < most:
                    _insert(cells, t, foot, min(aim, most))
    for t in range(len(cells.ranges)):
        cells.foot[t, cells.ranges[t]] = math.inf
    cells.place[0] = cells.ranges[0]


@inlined
def _set_ceiling(cells: Cells, depth: int, spare: float, cap: np.ndarray, amplitude: np.ndarray) -> None:
    """The most that each transmitter has anywhere in the cells that agree with this one up to `depth`."""
    for t in range(len(amplitude)):
        most = spare
        if t <= depth:
            most = min(cells.foot[t, cells.place[t]] + spare, cells.foot[t, cells.place[t] + 1])
        amplitude[t] = math.sqrt(min(most, cap[t]))


@inlined
def _next_cell(case: Case, depth: int, to_beat: float, cells: Cells, d: Descent) -> bool:
    """Step on from the transmitter `depth` to the next cell that is affordable and may beat `to_beat`.

    Cells are taken depth first, from the highest ranges down. No point in a cell is better than the bound
    at its ceiling. Returns False when none is left.
    """
    while depth >= 0:
        cells.place[depth] -= 1
        if cells.place[depth] < 0:
            depth -= 1
            continue
        spare = case.spend  # once the transmitters up to `depth` stand at the feet of their ranges
        for t in range(depth + 1):
            spare -= cells.foot[t, cells.place[t]]
        if spare < 0:
            continue
        if to_beat < math.inf:
            _set_ceiling(cells, depth, spare, case.cap, d.trial)
            bound = bound_at(case, d.trial, d.losses, d.patterns)
            if bound > to_beat - _NO_GAIN * abs(to_beat):
                continue
        if depth == len(cells.place) - 1:
            return True
        depth += 1
        cells.place[depth] = cells.ranges[depth]
    return False


@compiled
def _set_start(cells: Cells, short: int, spend: float, cap: np.ndarray, d: Descent) -> bool:
    """Put one of the cell's starts in `d`. Returns False if there is no such start.

    With `short` = _EVERYONE, the aims are scaled up to the spend, or else drawn back towards the feet
    until they fit. Where they do not fit, there is also a start for each transmitter `short` that can
    bear the whole shortfall. The descent is to stay above the feet, as a long step could otherwise leave
    this cell's minimum unfound.
    """
    power, feet, aims = d.amplitude, 0.0, 0.0
    for t in range(len(power)):
        power[t], d.floor[t] = cells.aim[t, cells.place[t]], cells.foot[t, cells.place[t]]
        feet, aims = feet + d.floor[t], aims + power[t]
    if short != _EVERYONE:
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


@inlined
def next_in_cells(case: Case, last: int, screening: bool, to_beat: float, cells: Cells, d: Descent) -> int:
    """As `next_on_off`. A start's number is its place in its cell, from 1."""
    size = len(d.amplitude)
    if last == 0:
        _lay_out(case, d.losses.of_link, cells)
    else:
        for short in range(last - 1, size):
            if _set_start(cells, short, case.spend, case.cap, d):
                return short + 2
    if not _next_cell(case, size - 1 if last else 0, to_beat, cells, d):
        return 0
    _set_start(cells, int(np.int64(_EVERYONE)), case.spend, case.cap, d)  # a literal would compile it again
    return 1
