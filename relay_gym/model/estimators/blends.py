"""The Kalman filter with blends: quantised linear combinations of quantised measurements.

With y_i = C_i x + v_i, where v_i holds the sensor's noise and its quantiser's, the blend of some sensors is

    z = sum_i w_i y_i + q,

and q is the noise of quantising the sum. A blend shares v with the direct packets and with other blends, so
the filter holds v as M states behind the plant's own (state augmentation). Every packet is then one row with
independent noise: none for a whole measurement, q for a blend, and for a half what the lost bits add.

The weights take most off the cost Tr(W P') at the lossless steady P. With N the covariance of v, and S that
of the y which the quantiser is scaled for, they maximise the Rayleigh quotient

    w' C P A' W A P C' w / w' (C P C' + N + delta S) w.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.kalman import (
    Estimate,
    Measurements,
    Workspace,
    correct,
    measurement_variance,
    time_update,
    update,
)
from relay_gym.model.estimators.measurements import MeasurementFilter
from relay_gym.model.plant import Plant, RowNoise
from relay_gym.model.riccati import total_weight
from relay_gym.runtime.draws import draw_normals, side_uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage

_FLOOR = 1e-14  # a row's least noise, over the variances that it reads; below it is round-off
_TIE = 1e-7  # relative, between the quotients of weights that count as equally good
_LANES = 512


class BlendRows(NamedTuple):
    """The rows of the augmented filter: the M sensors', and then the blends'."""

    noise: RowNoise  # of quantising each row, over the plant's states and v
    bit: np.ndarray  # (rows,) the bit of an outcome which says that the row arrived
    delta: float
    half_delta: float


def _best_weights(reduction: np.ndarray, spread: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The w with the highest w' reduction w / w' spread w, and of several the nearest to the plain mean.

    That mean is of measurements of unit variance and with these signs, so no unit or sign can sway it.
    """
    variance = np.diag(spread)
    scale = sign / np.sqrt(np.where(variance > 0, variance, 1))
    reduction, spread = (matrix * np.outer(scale, scale) for matrix in (reduction, spread))
    spread += 1e-9 * np.eye(len(scale))  # measurements without noise may be linearly dependent
    quotients, vectors = scipy.linalg.eigh(reduction, spread)
    best = vectors[:, quotients >= quotients[-1] - _TIE * abs(quotients[-1])]
    # The mean may be orthogonal to all the best weights. Then the first sensor that is not decides.
    nearest = np.vstack([np.ones(len(scale)), np.eye(len(scale))]) @ spread @ best @ best.T
    size = np.abs(nearest).sum(axis=1)
    first = np.argmax(size > 1e-3 * size.max())
    return scale * nearest[first] / size[first]


def _quantised_signal(plant: Plant) -> np.ndarray:
    """The covariance of x that a quantiser with a fixed range is scaled for; 0 for any other quantiser."""
    is_fixed = plant.delta > 0 and not plant.row_noise.innovation
    return total_weight(plant.A.T, plant.Q) if is_fixed else np.zeros_like(plant.Q)


def blend_weights(plant: Plant, cost: TraceCost, P: np.ndarray, blends: np.ndarray) -> np.ndarray:
    """(blends, sensors) the best weights at P, for the (blends,) masks of sensors."""
    C, sensors = plant.C, np.arange(len(plant.C))
    signal = C @ (P if plant.row_noise.innovation else _quantised_signal(plant)) @ C.T
    noise = np.diag(plant.R + plant.delta * (np.diag(signal) + plant.R))
    spread = C @ P @ C.T + noise + plant.delta * (signal + noise)
    moved = plant.A @ P @ C.T
    reduction = moved.T @ cost.weight @ moved
    sign = np.where(C[sensors, (C != 0).argmax(axis=1)] < 0, -1.0, 1.0)
    weights = np.zeros((len(blends), len(C)))
    for row, mask in zip(weights, blends, strict=True):
        inputs = np.flatnonzero(mask >> sensors & 1)
        block = np.ix_(inputs, inputs)
        row[inputs] = _best_weights(reduction[block], spread[block], sign[inputs])
    return weights


class BlendFilter(MeasurementFilter):
    """For sensors of one output. `seen.recovered` holds whole outcomes, with their halves and blends."""

    def __init__(self, plant: Plant, cost: TraceCost, blends: np.ndarray) -> None:
        super().__init__(plant, cost)
        sensors, own = len(plant.C), plant.row_noise
        self.weights = blend_weights(plant, cost, self.lossless_covariance(), blends)
        mixing = np.vstack([np.eye(sensors), self.weights])
        C = mixing @ plant.C
        fixed_noise = (own.sensor + plant.delta * own.signal) * (not own.innovation)
        signal = (C @ _quantised_signal(plant) * C).sum(axis=1) + mixing**2 @ fixed_noise
        floor = np.full(len(C), _FLOOR)
        noise = RowNoise(np.hstack([C, mixing]), np.zeros(len(C)), signal, own.innovation, floor)
        bit = np.concatenate([np.arange(sensors), 2 * sensors + np.arange(len(blends))])
        self.rows = BlendRows(noise, bit, plant.delta, plant.half_delta)
        self._constants = plant.A, plant.Q, plant.Q_root, own, self.rows  # the first arguments of `_step`

    def allocate(self, copies: int) -> tuple[Estimate, Measurements, Workspace]:
        rows, size = self.rows.noise.C.shape

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((*shape, copies))

        return (
            Estimate(zeros(size, size), zeros(size)),
            Measurements(np.zeros(copies, np.int64), zeros(rows), zeros(size + rows)),
            Workspace(zeros(size), zeros(size), zeros(), zeros(size, size)),
        )

    def sense(self, estimate: Estimate, seen: Measurements, stream: np.ndarray) -> Stage:
        return stage(_sense, seen.noise, len(estimate.error), stream, np.zeros_like(stream))

    def coarsen(self, estimate: Estimate, seen: Measurements, halved: np.ndarray, work: Workspace) -> Stage:
        def mark(start: int, stop: int) -> None:
            seen.recovered[start:stop] |= halved[start:stop] << len(self.plant.C)

        return mark

    def step(self, estimate: Estimate, seen: Measurements, work: Workspace) -> Stage:
        return stage(_step, *self._constants, estimate, seen, work)

    def look_ahead(self, prior: np.ndarray, outcomes: np.ndarray, as_cost: bool) -> np.ndarray:
        n, shape = len(self.plant.A), (len(prior), outcomes.shape[1])
        flat = np.broadcast_to(outcomes, shape).ravel()
        out = np.empty(len(flat) if as_cost else (len(flat), n, n))
        estimate, seen, work = self.allocate(min(_LANES, len(flat)))
        for first in range(0, len(flat), _LANES):
            cases = np.arange(first, min(first + _LANES, len(flat)))
            P = estimate.covariance[:n, :n, : len(cases)].transpose(2, 0, 1)
            P[...], seen.recovered[: len(cases)] = prior[cases // shape[1]], flat[cases]
            _step(*self._constants, estimate, seen, work, 0, len(cases))
            out[cases] = self.cost.of(P) if as_cost else P
        return out.reshape(*shape, *out.shape[1:])


@kernel
def _sense(
    noise: np.ndarray, usual: int, stream: np.ndarray, side: np.ndarray, start: int, stop: int
) -> None:
    """Take only the `usual` draws from the stream, so that episodes with and without blends stay paired."""
    for j in span(start, stop):
        side[j] = np.float64(side_uniform(stream, j, 0)).view(np.uint64)
    draw_normals(stream, noise[:usual], span(start, stop))
    draw_normals(side, noise[usual:], span(start, stop))


@kernel
def _step(
    A: np.ndarray,
    Q: np.ndarray,
    Q_root: np.ndarray,
    own: RowNoise,
    rows: BlendRows,
    estimate: Estimate,
    seen: Measurements,
    work: Workspace,
    start: int,
    stop: int,
) -> None:
    """From step k to k + 1. The draws in `seen.noise` are for the plant, for v, and for the rows."""
    lanes, n, sensors = span(start, stop), len(A), len(own.C)
    P, error, variance, vector = estimate.covariance, estimate.error, seen.variance, work.vector
    anyone = 0
    for j in lanes:
        anyone |= seen.recovered[j]

    for i in range(sensors):
        a, whole, half = n + i, vector[0], work.scalar
        measurement_variance(own, i, rows.delta, P, whole, lanes)
        measurement_variance(own, i, rows.half_delta, P, half, lanes)
        for b in range(a):
            for j in lanes:
                P[a, b, j] = P[b, a, j] = 0.0
        for j in lanes:
            P[a, a, j], error[a, j] = whole[j], math.sqrt(max(whole[j], 0.0)) * seen.noise[a, j]
        measurement_variance(rows.noise, i, 0.0, P, variance[i], lanes)
        for j in lanes:
            variance[i, j] += half[j] - whole[j] if seen.recovered[j] >> (sensors + i) & 1 else 0.0
    for row in range(sensors, len(variance)):
        measurement_variance(rows.noise, row, rows.delta, P, variance[row], lanes)

    for row in range(len(variance)):
        if anyone >> rows.bit[row] & 1:
            update(rows.noise.C[row], variance[row], seen.recovered, rows.bit[row], P, work, lanes)
            for j in lanes:
                vector[0, j] = math.sqrt(max(variance[row, j], 0.0)) * seen.noise[len(P) + row, j]
            correct(rows.noise.C[row], vector[0], error, work, lanes)

    time_update(A, Q, Q_root, seen.noise, estimate, work, lanes)
