"""Breakpoints of the error curve: the received amplitudes at which a good decision may sit.

A *gentle* curve has no corner, and takes 20 dB or more to climb from 2% to 90% of its rise, as the paper's
law does up to 6 bits. Any other is *steep*. It may be flat almost everywhere, so that its slope says nothing
of where to go, and the methods look up its waterfalls and corners here instead. A *smooth table* is steep
only by its corners: it has no threshold, step or counting noise. All this is read off the fitted curve, so
it serves any law and any average of one.
"""

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from relay_gym.model.knowledge import Belief, link_losses
from relay_gym.model.network import Network
from relay_gym.model.reception import Curves, knots, loss_on_curve

# Shares of a waterfall's height: below its foot it delivers nothing that counts, and a start aims at
# its shoulder. Power is also tried at each of the heights.
_FOOT, _SHOULDER = 1e-5, 0.9
_HEIGHTS = np.array([0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999, 1 - 1e-5])

_GRID = 10 ** (np.arange(-100, 100, 0.25) / 20)  # over the knee, in steps of 0.25 dB
_VALLEY = 0.4  # two waterfalls are apart if the slope between them drops to this share of either's
_LEAST_HEIGHT = 1e-4
_MOST_WATERFALLS, _MOST_CORNERS = 6, 48
_CORNER_STEP, _LEAST_CORNER = 1e-7, 0.01  # in ln x, and the least jump of d loss / d ln x

_TOE, _GENTLE_SPAN = 0.02, 10.0  # a gentle waterfall spans this ratio of amplitudes, from toe to shoulder
# A table is smooth within these limits. The paper's law reaches 0.9 and 0.4 in the first two at 6 bits, and
# the lines between rows overshoot that.
_MOST_GROWTH = 1.25  # d ln success / d ln SNR, above the toe
_MOST_SLOPE = 0.55  # d success / d ln SNR
_MOST_RIPPLE = 2e-3  # in success

SMOOTHING = 0.3  # of a steep curve while choosing, as a link that is off may be cheap to switch on
TIE_BREAK = 1e-10  # a smoothing that only tells apart choices that are otherwise equal


class Breakpoints(NamedTuple):
    """Ascending amplitudes for each curve, padded with infinity. If all are gentle, there are none."""

    foot: np.ndarray  # (curves, waterfalls)
    shoulder: np.ndarray  # (curves, waterfalls)
    point: np.ndarray  # (curves, points) corners, and points spread over each waterfall
    smooth_table: bool  # whether the curves' corners are only those of sampling a gentle law

    @property
    def steep(self) -> bool:
        return self.foot.size > 0


def _valleys(slope: np.ndarray) -> list[int]:
    """The indices of the deep minima between a sequence's peaks."""
    found, peak, lowest = [], 0.0, 0
    for index, value in enumerate(slope.tolist()):
        if peak > 0 and slope[lowest] < _VALLEY * min(peak, value):
            found.append(lowest)
            peak = 0.0
        if value > peak:
            peak, lowest = value, index
        elif value < slope[lowest]:
            lowest = index
    return found


def _waterfalls(curves: Curves, curve: int) -> np.ndarray:
    """(waterfalls, 2) chances of success before and after each."""
    success = np.maximum.accumulate(1 - loss_on_curve(curves, curves.knee * np.append(0, _GRID), curve))
    ends = success[[0, *_valleys(np.diff(success)), -1]]
    while len(ends) > 2 and (len(ends) > _MOST_WATERFALLS + 1 or np.diff(ends).min() < _LEAST_HEIGHT):
        ends = np.delete(ends, max(int(np.diff(ends).argmin()), 1))  # the smallest joins a neighbour
    return np.array(list(itertools.pairwise(ends)))


def _corners(curves: Curves, curve: int, amplitude: np.ndarray) -> np.ndarray:
    """Those of the amplitudes at which more power abruptly buys less."""
    around = loss_on_curve(curves, np.outer(1 + _CORNER_STEP * np.array([-1, 0, 1]), amplitude), curve)
    jump = np.diff(around, 2, axis=0)[0] / _CORNER_STEP
    sharpest = np.argsort(-jump)[:_MOST_CORNERS]
    return amplitude[sharpest[jump[sharpest] > _LEAST_CORNER]]


def _ripple(rise: np.ndarray, width: np.ndarray) -> float:
    """The part of the `rise` over cells of this `width` where the slope grows away from its peak."""
    slope = rise / width
    steepest = int(slope.argmax())
    sides = slice(steepest, None), slice(steepest, None, -1)
    return float(sum((slope[side] - np.minimum.accumulate(slope[side])) @ width[side] for side in sides))


def _is_smooth_table(curves: Curves, curve: int, corners: np.ndarray) -> bool:
    """Whether a curve has corners, but no threshold, step or counting noise."""
    if not len(corners):
        return False
    success = 1 - loss_on_curve(curves, curves.knee * _GRID, curve)
    rise, log_width, snr_width = np.diff(success), np.diff(np.log(_GRID**2)), np.diff(_GRID**2)
    has_threshold = (success[1:] > np.maximum(success[:-1] * np.exp(_MOST_GROWTH * log_width), _TOE)).any()
    if has_threshold or (rise / log_width).max() > _MOST_SLOPE:
        return False
    # The ramp to zero below a table's first row is no step. Its lines are straight in dB or in the SNR.
    first = min(np.searchsorted(curves.knee * _GRID, corners.min()), len(rise) - 1)
    return min(_ripple(rise[first:], width[first:]) for width in (log_width, snr_width)) < _MOST_RIPPLE


def _survey(curves: Curves, curve: int) -> tuple[list[np.ndarray], bool, bool]:
    """One curve's feet, shoulders and points, whether it is gentle, and whether it is a smooth table."""
    amplitude = knots(curves, curve)
    success = np.maximum.accumulate(1 - loss_on_curve(curves, amplitude, curve))
    before, after = _waterfalls(curves, curve).T

    def reaching(share: float | np.ndarray) -> np.ndarray:
        """Where each waterfall has climbed this share of its height."""
        return np.interp(before + np.multiply.outer(share, after - before), success, amplitude).ravel()

    corners = _corners(curves, curve, amplitude)
    shoulder = reaching(_SHOULDER)
    gentle = len(before) == 1 and not len(corners) and shoulder[0] >= _GENTLE_SPAN * reaching(_TOE)[0]
    points = np.unique(np.append(reaching(_HEIGHTS), corners))
    return [reaching(_FOOT), shoulder, points], gentle, _is_smooth_table(curves, curve, corners)


def _padded(rows: tuple[np.ndarray, ...]) -> np.ndarray:
    result = np.full((len(rows), max(map(len, rows))), np.inf)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result


_found: dict[int, Breakpoints] = {}


def find_breakpoints(curves: Curves) -> Breakpoints:
    """The breakpoints of these curves, found once."""
    key = id(curves.pieces)
    if key not in _found:
        each = (_survey(curves, curve) for curve in range(len(curves.pieces)))
        surveys, gentle, smooth = zip(*each, strict=True)
        parts = np.empty((3, len(surveys), 0)) if all(gentle) else map(_padded, zip(*surveys, strict=True))
        foot, shoulder, point = parts
        _found[key] = Breakpoints(foot, shoulder, point, smooth_table=all(smooth))
        weakref.finalize(curves.pieces, _found.pop, key, None)
    return _found[key]


def is_steep(curves: Curves) -> bool:
    return find_breakpoints(curves).steep


def smoothed_losses(net: Network, belief: Belief, power: np.ndarray, smoothing: float) -> np.ndarray:
    """(states, links) losses at these powers, moved part of the way to a curve that is nowhere flat.

    That curve is 1 / (1 + snr / threshold), so it tells how near a link is to working. `smoothing` runs
    from 0, for the true losses, to 1.
    """
    perfect, threshold = np.isinf(belief.scale), (belief.curves.knee / 2) ** 2
    snr = np.where(perfect, 0, belief.scale) ** 2 * power[:, net.links.sender]
    loss = link_losses(belief, net.links.sender, power)
    return np.ascontiguousarray(loss + smoothing * (~perfect / (1 + snr / threshold) - loss))
