"""The chance of losing a packet, against the received amplitude x = sqrt(gain * power).

Every law becomes one piecewise cubic, so the simulator and the optimiser know none of them by name.
It holds the loss rather than the success, which would round to 1 on a good link.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relay_gym.runtime.jit import inlined
from relay_gym.scenario.sections import Link

_NODES = np.array([0.0, 0.25, 0.75, 1.0])  # both ends, so that the pieces join


class Curves(NamedTuple):
    """Loss curves, cubic in t = x / (x + knee), which maps every amplitude into [0, 1]."""

    pieces: np.ndarray  # (curves, pieces, 4) coefficients
    knee: float


def _gaussian_tail(z: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(z / math.sqrt(2)) / 2


def bpsk(link: Link, snr: np.ndarray) -> np.ndarray:
    """1 - Phi(sqrt(snr))^b, the paper's law. With no power every bit is a coin toss: 2^-b get through."""
    return -np.expm1(link.bits * np.log1p(-_gaussian_tail(np.sqrt(snr))))


def qpsk(link: Link, snr: np.ndarray) -> np.ndarray:
    """Two Gray-coded bits share each symbol's energy."""
    return bpsk(link, snr / 2)


def finite_blocklength(link: Link, snr: np.ndarray) -> np.ndarray:
    """Q((n C - b) / sqrt(n V)): the normal approximation for n uses of a real Gaussian channel."""
    uses = link.blocklength or 2 * link.bits
    capacity = np.log1p(snr) / 2
    dispersion = np.maximum(snr * (snr + 2) / (2 * (1 + snr) ** 2), 1e-300)
    return _gaussian_tail((uses * capacity - link.bits * math.log(2)) / np.sqrt(uses * dispersion))


def table(link: Link, snr: np.ndarray) -> np.ndarray:
    """Straight lines between the user's points, in their unit; level above them, down to zero below."""
    points, success = np.array(link.table).T
    lowest = points[0]
    if link.table_unit == "db":
        inside, lowest = (
            np.interp(10 * np.log10(np.maximum(snr, 1e-300)), points, success),
            10 ** (lowest / 10),
        )
    else:
        inside = np.interp(snr, points, success)
    return 1 - inside * (np.minimum(snr / lowest, 1) if lowest > 0 else 1)


LAWS = {"bpsk": bpsk, "qpsk": qpsk, "finite-blocklength": finite_blocklength, "table": table}


def fit_curves(loss: Callable[[np.ndarray], np.ndarray], knee: float, pieces: int) -> Curves:
    """Interpolate loss(amplitudes), which returns one row per curve."""
    t = ((np.arange(pieces)[:, None] + _NODES) / pieces).ravel()
    samples = loss(knee * t / np.maximum(1 - t, 1e-12)).reshape(-1, pieces, 4)
    coefficients = samples @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
    coefficients[..., 0] = samples[..., 0]
    return Curves(np.ascontiguousarray(coefficients), knee)


@functools.lru_cache(maxsize=32)
def reception_curve(link: Link) -> Curves:
    def loss(amplitude: np.ndarray) -> np.ndarray:
        return LAWS[link.reception](link, amplitude**2)

    # The pieces are densest around the knee, so put it where the law is half-way down.
    amplitudes = np.geomspace(1e-8, 1e8, 129)
    losses = loss(amplitudes)
    middle = amplitudes[np.argmax(losses <= (losses[0] + losses[-1]) / 2)]
    return fit_curves(loss, 2 * float(middle), 2048)


@inlined
def curve_position(curves: Curves, amplitude: float) -> float:
    return curves.pieces.shape[1] * (1 - 2.0**-52) * (1 - curves.knee / (amplitude + curves.knee))


@inlined
def loss_at(curves: Curves, curve: int, position: float) -> tuple[float, float, float]:
    """The loss, and its first and second derivatives in `position`."""
    whole = int(position)
    f, piece, c = position - whole, np.uint64(whole), curves.pieces
    c1, c2, c3 = c[curve, piece, 1], c[curve, piece, 2], c[curve, piece, 3]
    return (
        c[curve, piece, 0] + f * (c1 + f * (c2 + f * c3)),
        c1 + f * (2 * c2 + 3 * f * c3),
        2 * c2 + 6 * f * c3,
    )


@inlined
def link_loss(curves: Curves, curve: float, scale: float, amplitude: float) -> tuple[float, float, float]:
    """The loss at x = scale * amplitude, and its two derivatives in `amplitude` = sqrt(power).

    A fractional `curve` blends two neighbours. An infinite `scale` is a perfect link, at any power.
    """
    if scale == math.inf:
        return 0.0, 0.0, 0.0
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
    rate = curves.pieces.shape[1] * curves.knee * scale * inverse * inverse
    return min(max(loss, 0.0), 1.0), slope * rate, (bend * rate - 2 * scale * inverse * slope) * rate


def loss_on_curve(curves: Curves, amplitude: np.ndarray) -> np.ndarray:
    """The first curve at an array of finite amplitudes."""
    position = np.asarray(curve_position(curves, amplitude))  # type: ignore[arg-type]
    piece = position.astype(int)
    coefficients = np.moveaxis(curves.pieces[0, piece], -1, 0)
    return np.clip(np.polynomial.polynomial.polyval(position - piece, coefficients, tensor=False), 0, 1)
