"""The chance of losing a packet, against the received amplitude x = sqrt(gain * power).

Every law becomes one piecewise cubic, so the simulator and the optimiser know none of them by name.
It holds the loss rather than the success, which would round to 1 on a good link.

A curve holds for a positive gain. At x = 0 it gives the loss at zero power, which may be below 1. A gain
of 0 is an outage and loses every packet: `link_loss` says so in expectations, and `air` in the simulator.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from relay_gym.model.piecewise import CHILD, FRACTION, POSITION, SPLIT, evaluate_pieces, fit_pieces
from relay_gym.runtime.jit import inlined
from relay_gym.scenario.sections import Link

_CELLS = 2048
_TOLERANCE = 1e-9  # of a law's fit, in probability


class Curves(NamedTuple):
    """Loss curves, cubic in t = x / (x + knee), which maps every amplitude into [0, 1]."""

    pieces: np.ndarray  # (curves, rows, 4), as `piecewise` lays them out
    knee: float  # the amplitude around which the cells are densest
    cells: int  # of equal width in t


# Where a link is given by its chance of success: the curve 0 always loses, the curve 1 never does, and so the
# blend of the two at the fractional curve `chance` loses with 1 - chance exactly.
BY_CHANCE = Curves(np.array([[[1.0, 0, 0, 0]], [[0.0, 0, 0, 0]]]), knee=1.0, cells=1)


def _gaussian_tail(z: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(z / math.sqrt(2)) / 2


def bpsk(link: Link, snr: np.ndarray) -> np.ndarray:
    """1 - Phi(sqrt(snr))^b, the paper's law. With no power every bit is a coin toss: 2^-b get through."""
    return -np.expm1(link.bits * np.log1p(-_gaussian_tail(np.sqrt(snr))))


def qpsk(link: Link, snr: np.ndarray) -> np.ndarray:
    """Two Gray-coded bits share each symbol's energy."""
    return bpsk(link, snr / 2)


def finite_blocklength(link: Link, snr: np.ndarray) -> np.ndarray:
    """Q((n C + (1/2) ln n - b ln 2) / sqrt(n V)), the normal approximation for a real Gaussian channel.

    The b bits take n uses, with capacity C = ln(1 + snr) / 2 and dispersion V = (1 - (1 + snr)^-2) / 2.
    From n = 4^b on, the term (1/2) ln n alone would carry the packet, with no signal at all. There the
    loss is kept at or above Q(sqrt(n snr) - Q^-1(2^-b)), which no code with that energy can beat. So it
    falls as the SNR rises, and with no power only a guess gets through.
    """
    uses = link.blocklength or 2 * link.bits
    capacity = np.log1p(snr) / 2
    dispersion = np.maximum(-np.expm1(-4 * capacity) / 2, 1e-300)
    margin = (uses * capacity + math.log(uses) / 2 - link.bits * math.log(2)) / np.sqrt(uses * dispersion)
    if uses >= 4**link.bits:
        margin = np.minimum(margin, np.sqrt(uses * snr) + NormalDist().inv_cdf(2.0**-link.bits))
    return _gaussian_tail(margin)


def table(link: Link, snr: np.ndarray) -> np.ndarray:
    """Straight lines between the user's points, in their unit; level above them, down to zero below."""
    points, success = np.array(link.table).T
    lowest = points[0]
    if link.table_unit == "db":
        inside = np.interp(10 * np.log10(np.maximum(snr, 1e-300)), points, success)
        lowest = 10 ** (lowest / 10)
    else:
        inside = np.interp(snr, points, success)
    return 1 - inside * (np.minimum(snr / lowest, 1) if lowest > 0 else 1)


RECEPTION_LAWS = {"bpsk": bpsk, "qpsk": qpsk, "finite-blocklength": finite_blocklength, "table": table}


def _packet_loss(link: Link, outputs: int, snr: np.ndarray) -> np.ndarray:
    """A longer packet has as many times the bits and channel uses. A table holds for each output's part."""
    if link.reception == "table":
        loss = table(link, snr)
        return loss if outputs == 1 else 1 - (1 - loss) ** outputs
    longer = {"bits": outputs * link.bits, "blocklength": link.blocklength and outputs * link.blocklength}
    return RECEPTION_LAWS[link.reception](link.model_copy(update=longer), snr)


def _corners(link: Link) -> np.ndarray:
    """The amplitudes at which the law's slope jumps: those of a table's rows."""
    points = np.array([row[0] for row in link.table or ()])
    return 10 ** (points / 20) if link.table_unit == "db" else np.sqrt(points)


def _amplitude_at(position: np.ndarray, knee: float, cells: int) -> np.ndarray:
    """The inverse of `curve_position`."""
    return knee * position / np.maximum(cells - position, 1e-12 * cells)


def fit_curves(
    loss: Callable[[np.ndarray], np.ndarray],
    knee: float,
    cells: int,
    tolerance: float,
    corners: np.ndarray | None = None,
) -> Curves:
    """Interpolate loss(amplitudes), which returns one row per curve, with pieces that end at `corners`."""
    positions = np.empty(0) if corners is None else cells * corners / (corners + knee)
    pieces = fit_pieces(lambda at: loss(_amplitude_at(at, knee, cells)), cells, positions, tolerance)
    return Curves(pieces, knee, cells)


@functools.lru_cache(maxsize=32)
def reception_curve(link: Link, lengths: tuple[int, ...] = (1,)) -> Curves:
    """The link's law: a curve for each length of packet, counted in outputs of `link.bits` bits."""

    def loss(amplitude: np.ndarray) -> np.ndarray:
        return np.array([_packet_loss(link, outputs, amplitude**2) for outputs in lengths])

    # The pieces are densest around the knee, so put it where the law is half-way down.
    amplitudes = np.geomspace(1e-16, 1e16, 257)
    losses = loss(amplitudes)[0]
    middle = amplitudes[np.argmax(losses <= (losses[0] + losses[-1]) / 2)]
    return fit_curves(loss, 2 * float(middle), _CELLS, _TOLERANCE, _corners(link))


def knots(curves: Curves, curve: int) -> np.ndarray:
    """The ascending amplitudes at which a curve's pieces begin. All its corners are among them."""
    cuts = curves.pieces[curve, curves.pieces[curve, :, 0] == SPLIT, POSITION]
    return _amplitude_at(np.sort(np.append(np.arange(curves.cells), cuts)), curves.knee, curves.cells)


@inlined
def curve_position(curves: Curves, amplitude: float) -> float:
    """Where an amplitude lies along the cells, in [0, cells)."""
    return curves.cells * (1 - 2.0**-52) * (1 - curves.knee / (amplitude + curves.knee))


@inlined
def loss_at(curves: Curves, curve: int, position: float) -> tuple[float, float, float]:
    """The loss, and its first and second derivatives in `position`."""
    whole = int(position)
    f, row, c = position - whole, np.uint64(whole), curves.pieces
    zoom = 1.0  # d f / d position
    while c[curve, row, 0] == SPLIT:
        cut = c[curve, row, FRACTION]
        above = f >= cut
        width = 1 - cut if above else cut
        row = np.uint64(c[curve, row, CHILD] + above)
        f, zoom = (f - cut * above) / width, zoom / width
    c1, c2, c3 = c[curve, row, 1], c[curve, row, 2], c[curve, row, 3]
    return (
        c[curve, row, 0] + f * (c1 + f * (c2 + f * c3)),
        (c1 + f * (2 * c2 + 3 * f * c3)) * zoom,
        (2 * c2 + 6 * f * c3) * zoom * zoom,
    )


@inlined
def link_loss(curves: Curves, curve: float, scale: float, amplitude: float) -> tuple[float, float, float]:
    """The loss at x = scale * amplitude, and its two derivatives in `amplitude` = sqrt(power).

    A fractional `curve` blends two neighbours. At any power, an infinite `scale` is a perfect link and a
    `scale` of 0 an outage.
    """
    if scale == math.inf:
        return 0.0, 0.0, 0.0
    if scale == 0:
        return 1.0, 0.0, 0.0
    x, below = scale * amplitude, int(curve)
    position = curve_position(curves, x)
    loss, slope, bend = loss_at(curves, below, position)
    if curve > below:
        above, w = loss_at(curves, below + 1, position), curve - below
        loss, slope, bend = (
            loss + w * (above[0] - loss),
            slope + w * (above[1] - slope),
            bend + w * (above[2] - bend),
        )
    inverse = 1 / (x + curves.knee)
    rate = curves.cells * curves.knee * scale * inverse * inverse
    return min(max(loss, 0.0), 1.0), slope * rate, (bend * rate - 2 * scale * inverse * slope) * rate


def loss_on_curve(curves: Curves, amplitude: np.ndarray, curve: int = 0) -> np.ndarray:
    """One curve, by default the first, at an array of finite amplitudes."""
    position = np.asarray(curve_position(curves, amplitude))  # type: ignore[arg-type]
    return np.clip(evaluate_pieces(curves.pieces[curve], position), 0, 1)
