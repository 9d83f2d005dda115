"""Packets on their way: which links carry them in a step."""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.reception import Curves, curve_position, knots, loss_at, loss_on_curve
from relay_gym.runtime.draws import uniform
from relay_gym.runtime.jit import compiled, kernel, span

_BINS = 1024
_MARGIN = 1e-6  # far above the error of a curve's fit


class Air(NamedTuple):
    """This step's transmissions."""

    configuration: np.ndarray  # (choices, copies) each relay's operation, or each transmitter's channel
    power: np.ndarray  # (transmitters, copies)
    arrived: np.ndarray  # (links, copies) 1 where the link carried its packet; by transmitter with channels
    packets: np.ndarray  # (relays, copies) what the gateway has from each relay


class Propagation(NamedTuple):
    """All that fixes a link's chance of loss, but the power."""

    curves: Curves
    brackets: np.ndarray  # (curves, bins, 2) from `snr_brackets`
    curve: np.ndarray  # (links,) which of the curves goes with the length of the link's packets
    mean: np.ndarray  # (links,) gain
    fade: np.ndarray  # (links, copies)


def snr_brackets(curves: Curves) -> np.ndarray:
    """For each curve and each equal bin of a uniform draw, an SNR too low for the draw and one high enough.

    A packet arrives if its draw exceeds the loss. The brackets settle that for all but a few packets in a
    thousand, in a third of the time that reading the curve takes.
    """
    edges, brackets = np.linspace(0, 1, _BINS + 1), []
    for curve in range(len(curves.pieces)):
        amplitude = knots(curves, curve)
        loss = np.minimum.accumulate(loss_on_curve(curves, amplitude, curve))
        snr = np.concatenate([[-math.inf], amplitude**2, [math.inf]])
        too_low = snr[np.searchsorted(-loss, -edges[1:] - _MARGIN)]
        enough = snr[np.searchsorted(-loss, -edges[:-1] + _MARGIN) + 1]
        brackets.append(np.column_stack([too_low, enough]))
    return np.array(brackets)


@compiled
def gets_through(curves: Curves, curve: int, snr: float, draw: float) -> bool:
    return draw > loss_at(curves, curve, curve_position(curves, math.sqrt(snr)))[0]


@kernel
def transmit(
    sender: np.ndarray,
    failure: np.ndarray,
    over: Propagation,
    power: np.ndarray,
    arrived: np.ndarray,
    stream: np.ndarray,
    draw: np.ndarray,
    snr: np.ndarray,
    row: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Draw every link's fate, used or not, so that all policies meet the same luck.

    `draw`, `snr` and `row` are room for one link's numbers.
    """
    lanes = span(start, stop)
    for link in range(len(sender)):
        mean, fade, sent, fate = over.mean[link], over.fade[link], power[sender[link]], arrived[link]
        # The draws below `down` are the steps in which a relay is down. The others are stretched to (0, 1).
        down = failure[link] if link < len(failure) else 0.0
        stretch = 1 / max(1 - down, 1e-300)
        for j in lanes:
            draw[j] = max((uniform(stream, j) - down) * stretch, -_MARGIN)
        if mean == math.inf:
            for j in lanes:
                fate[j] = draw[j] > 0
            continue
        curve, brackets = over.curve[link], over.brackets[over.curve[link]]
        for j in lanes:
            gain = mean * fade[j]
            snr[j] = gain * sent[j] if gain > 0 else -math.inf  # an outage lies below every bracket
            row[j] = np.int32(draw[j] * (_BINS - _MARGIN))
        for j in lanes:
            possible, certain = snr[j] > brackets[row[j], 0], snr[j] >= brackets[row[j], 1]
            fate[j] = certain if possible == certain else gets_through(over.curves, curve, snr[j], draw[j])


@kernel
def deliver(
    sender: np.ndarray,
    failure: np.ndarray,
    mean: np.ndarray,
    fade: np.ndarray,
    power: np.ndarray,
    arrived: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """`transmit`, where a link's gain is its chance of success, and a power only says that a node sends."""
    for link in range(len(sender)):
        up, sent, typical = 1 - failure[link] if link < len(failure) else 1.0, power[sender[link]], mean[link]
        for j in span(start, stop):
            arrived[link, j] = (uniform(stream, j) < up * min(typical * fade[link, j], 1.0)) & (sent[j] > 0)


@kernel
def tune(
    mean: np.ndarray, fade: np.ndarray, channel: np.ndarray, gain: np.ndarray, start: int, stop: int
) -> None:
    """Fill each transmitter's `gain` with that on its `channel`; 0, an outage, if it has none."""
    channels = len(mean) // len(gain)
    for t in range(len(gain)):
        for j in span(start, stop):
            link = np.uint64(t * channels + max(channel[t, j], 0))
            on_link = mean[link] * fade[link, j]
            gain[t, j] = on_link if channel[t, j] >= 0 else 0.0
