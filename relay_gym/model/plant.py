"""The plant and its sensors as arrays.

Each output of each sensor is a row of C, and the filter takes in one row at a time. That needs
independent noise. So while it reads a sensor whose R is dense, the filter holds that sensor's noise
as extra states behind the plant's own, and each row reads its own noise state too.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.riccati import steady_prediction, total_weight
from relay_gym.scenario import Scenario, is_stable

DIVERGENCE = 1e12  # Tr P over the plant's own scale
_HEADROOM = 1e3  # the scale is at least what perfect links leave, over this

# The least noise of a row, over the variance of the states that it reads. Below it the filter would
# divide by round-off. P holds the variance of one state exactly, but that of a sum only to 14 digits.
_FLOOR_OF_ONE_STATE, _FLOOR_OF_A_SUM = 1e-24, 1e-14


class Outputs(NamedTuple):
    """The rows as the filter reads them, with p noise states; p = 0 unless some R is dense."""

    first: np.ndarray  # (sensors + 1,) sensor i has the rows first[i] to first[i + 1] - 1
    reading: np.ndarray  # (rows, n + p) C, then a 1 at the row's noise state if it has one
    shared_noise: np.ndarray  # (sensors, p, p) a dense R; 0 for the other sensors
    shared_root: np.ndarray  # (sensors, p, p) its square root


class RowNoise(NamedTuple):
    """Each row's own noise: the sensor's, unless that is in `shared_noise`, and the quantiser's."""

    C: np.ndarray  # (rows, n)
    sensor: np.ndarray  # (rows,) variance
    signal: np.ndarray  # (rows,) the part of the quantiser's input variance that does not depend on P
    innovation: bool  # whether the rest is C P C'
    floor: np.ndarray  # (rows,) the least noise, relative to P


class Plant(NamedTuple):
    A: np.ndarray  # (n, n)
    Q: np.ndarray  # (n, n)
    Q_root: np.ndarray  # (n, n) with Q = Q_root Q_root'
    C: np.ndarray  # (rows, n)
    R: np.ndarray  # (rows,) the variance of each row's noise
    outputs: Outputs
    row_noise: RowNoise
    delta: float  # quantisation noise over input variance
    half_delta: float  # the same with half the bits
    ceiling: float  # the Tr P at which the filter counts as diverged

    @property
    def owner(self) -> np.ndarray:
        """(rows,) the sensor of each row."""
        counts = np.diff(self.outputs.first)
        return np.repeat(np.arange(len(counts)), counts)


def quantisation_factor(bits: int) -> float:
    """delta_b = 4 b ln 2 / (3 * 4^b)."""
    return math.ldexp(4 * bits * math.log(2) / 3, -2 * bits)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of (..., n, n) covariances, singular ones included."""
    spread, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(spread, 0))[..., None, :]) @ np.swapaxes(axes, -1, -2)


def ceiling_of(noise: float, healthy: float) -> float:
    """The Tr P that counts as divergence, from the traces of a plant's noise and of a P that is in order.

    The noise alone is no measure: precise plants with noisy sensors settle far above it.
    """
    return DIVERGENCE * (float(max(noise, healthy / _HEADROOM)) or 1.0)


def _lossless_trace(A: np.ndarray, Q: np.ndarray, C: np.ndarray, noise: np.ndarray) -> float:
    """Roughly the steady Tr P when every row arrives."""
    noise = np.maximum(noise, 1e-6 * np.trace(Q) * (C * C).sum(axis=1))  # keeps the inverse well posed
    H = C / np.sqrt(np.where(noise > 0, noise, 1))[:, None]
    return float(np.trace(steady_prediction(A, Q, H)[0]))


def _outputs(scenario: Scenario) -> Outputs:
    sensors, n = scenario.sensors, scenario.num_states
    first = np.cumsum([0, *(len(sensor.rows) for sensor in sensors)])
    dense = [i for i, sensor in enumerate(sensors) if np.triu(sensor.noise, 1).any()]
    p = max((len(sensors[i].rows) for i in dense), default=0)
    reading = np.hstack([np.vstack([sensor.rows for sensor in sensors]), np.zeros((first[-1], p))])
    shared_noise, shared_root = np.zeros((2, len(sensors), p, p))
    for i in dense:
        rows, size = slice(first[i], first[i + 1]), len(sensors[i].rows)
        reading[rows, n : n + size] = np.eye(size)
        shared_noise[i, :size, :size] = sensors[i].noise
        shared_root[i, :size, :size] = square_root(sensors[i].noise)
    return Outputs(first, reading, shared_noise, shared_root)


def build_plant(scenario: Scenario) -> Plant:
    process = scenario.process
    A, Q, P0 = np.array(process.A), process.covariance("Q"), process.covariance("P0")
    outputs = _outputs(scenario)
    C = outputs.reading[:, : len(A)].copy()
    R = np.concatenate([np.diag(sensor.noise) for sensor in scenario.sensors])

    quantizer, bits, stable = scenario.link.quantizer, scenario.link.bits, is_stable(scenario)
    if quantizer == "auto":
        quantizer = "stationary" if stable else "innovation"
    unobserved = total_weight(A.T, Q) if stable else np.zeros_like(Q)
    signal = R + np.einsum("ia,ab,ib->i", C, unobserved, C) * (quantizer == "stationary")
    delta, half_delta = (0.0 if quantizer == "none" else quantisation_factor(b) for b in (bits, bits // 2))
    floor = np.where(np.count_nonzero(outputs.reading, axis=1) > 1, _FLOOR_OF_A_SUM, _FLOOR_OF_ONE_STATE)
    own = np.where(outputs.reading[:, len(A) :].any(axis=1), floor * R, R)
    row_noise = RowNoise(C, own, signal, quantizer == "innovation", floor)

    healthy = np.trace(unobserved) if stable else _lossless_trace(A, Q + P0, C, R + delta * signal)
    ceiling = ceiling_of(max(np.trace(Q), np.trace(P0)), healthy)
    return Plant(A, Q, square_root(Q), C, R, outputs, row_noise, delta, half_delta, ceiling)
