"""Kalman filtering with intermittent observations: the sensors send their quantised measurements.

With C and N the rows and the noise of the recovered sensors, the quantiser's included,

    P' = A (P - P C' (C P C' + N)^-1 C P) A' + Q.
"""

import numpy as np

from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.base import MAX_HALVED_SENSORS
from relay_gym.model.estimators.joint import JointFilter
from relay_gym.model.estimators.kalman import (
    Estimate,
    Measurements,
    Workspace,
    filter_step,
    measurement_variance,
    open_noise_states,
    predict,
    update,
)
from relay_gym.model.estimators.whitening import optimistic_rows, uncorrelated_rows
from relay_gym.model.plant import Plant, RowNoise
from relay_gym.model.riccati import steady_prediction
from relay_gym.runtime.draws import draw_normals
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario.sections import covariance_problem

_LANES = 128


class MeasurementFilter(JointFilter):
    def allocate(self, copies: int) -> tuple[Estimate, Measurements, Workspace]:
        rows, size = self.plant.outputs.reading.shape
        n = len(self.plant.A)

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((*shape, copies))

        return (
            Estimate(zeros(size, size), zeros(size)),
            Measurements(np.zeros(copies, np.int64), zeros(rows), zeros(rows + n + rows * (size > n))),
            Workspace(zeros(size), zeros(size), zeros(), zeros(size, size)),
        )

    def sense(self, estimate: Estimate, seen: Measurements, stream: np.ndarray) -> Stage:
        return stage(_sense, self.plant.row_noise, self.plant.delta, estimate.covariance, seen, stream)

    def coarsen(self, estimate: Estimate, seen: Measurements, halved: np.ndarray, work: Workspace) -> Stage:
        return stage(_coarsen, self.plant, estimate.covariance, halved, seen.variance, work.scalar)

    def step(self, estimate: Estimate, seen: Measurements, work: Workspace) -> Stage:
        plant = self.plant
        return stage(filter_step, plant.A, plant.Q, plant.Q_root, plant.outputs, estimate, seen, work)

    def look_ahead(self, prior: np.ndarray, outcomes: np.ndarray, as_cost: bool) -> np.ndarray:
        n, shape = len(self.plant.A), (len(prior), outcomes.shape[1])
        out = np.full((shape[0] * shape[1], 1 if as_cost else n * n), self.cost.constant)

        def work(start: int, stop: int) -> None:
            estimate, seen, room = self.allocate(_LANES)
            block = estimate.covariance, seen, room
            _look_ahead(self.plant, self.cost, prior, outcomes, *block, as_cost, out, start, stop)

        in_parallel(work, len(out), _LANES * max(1, 64 // n**2))
        return out.reshape(shape if as_cost else (*shape, n, n))

    def lossless_covariance(self) -> np.ndarray:
        plant, P = self.plant, self.plant.Q
        for _ in range(64 if plant.row_noise.innovation else 1):  # that quantiser's noise grows with P
            previous, P = P, steady_prediction(plant.A, plant.Q, optimistic_rows(plant, P))[0]
            if np.trace(P - previous) <= 1e-10 * np.trace(P) or np.trace(P) > plant.ceiling:
                break
        return P

    def steady_covariance(self, rates: np.ndarray) -> np.ndarray | None:
        """The fixed point of the mean step. That is exact without losses, and close where P moves slowly."""
        plant, P, rate = self.plant, self.plant.Q, np.asarray(rates)[self.plant.owner]
        for _ in range(8):  # the noise depends a little on P
            rows = uncorrelated_rows(plant, P, least_noise=1e-10)
            snr = np.maximum((rows @ P * rows).sum(axis=1), 0)
            # A row scaled like this takes off P, in every step, the share `rate` of what the whole row does.
            scale = np.sqrt(rate / (1 + (1 - rate) * snr))
            P, is_reached = steady_prediction(plant.A, plant.Q, scale[:, None] * rows)
            if not (is_reached and 0 < np.trace(P) < plant.ceiling):
                return None
        return None if covariance_problem(P) else P


@kernel
def _sense(
    noise: RowNoise,
    delta: float,
    P: np.ndarray,
    seen: Measurements,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Draw the step's noise, and find the variance of each row's."""
    draw_normals(stream, seen.noise, span(start, stop))
    for row in range(len(seen.variance)):
        measurement_variance(noise, row, delta, P, seen.variance[row], span(start, stop))


@kernel
def _coarsen(
    plant: Plant,
    P: np.ndarray,
    halved: np.ndarray,
    variance: np.ndarray,
    coarse: np.ndarray,
    start: int,
    stop: int,
) -> None:
    first = plant.outputs.first
    for i in range(len(first) - 1):
        for row in range(first[i], first[i + 1]):
            measurement_variance(plant.row_noise, row, plant.half_delta, P, coarse, span(start, stop))
            for j in span(start, stop):
                if halved[j] >> i & 1:
                    variance[row, j] = coarse[j]


@kernel
def _look_ahead(
    plant: Plant,
    cost: TraceCost,
    prior: np.ndarray,
    outcomes: np.ndarray,
    P: np.ndarray,
    seen: Measurements,
    work: Workspace,
    as_cost: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the rows of `out`, one per (state, outcome), with the entries of P', or add its cost to them."""
    n, outputs, sensors = len(plant.A), plant.outputs, len(plant.outputs.first) - 1
    for first in range(start, stop, _LANES):
        count, wanted = min(_LANES, stop - first), 0
        lanes = span(0, count)
        for j in range(count):
            state, column = divmod(first + j, outcomes.shape[1])
            seen.recovered[j] = outcomes[state % len(outcomes), column]
            wanted |= seen.recovered[j]
            for a in range(n):
                for b in range(n):
                    P[a, b, j] = prior[state, a, b]
        for i in range(sensors):
            for row in range(outputs.first[i], outputs.first[i + 1] if wanted >> i & 1 else 0):
                measurement_variance(plant.row_noise, row, plant.delta, P, seen.variance[row], lanes)
                if sensors <= MAX_HALVED_SENSORS and wanted >> (sensors + i) & 1:
                    measurement_variance(plant.row_noise, row, plant.half_delta, P, work.scalar, lanes)
                    for j in lanes:
                        if seen.recovered[j] >> (sensors + i) & 1:
                            seen.variance[row, j] = work.scalar[j]
        for i in range(sensors):
            if wanted >> i & 1:
                open_noise_states(outputs.shared_noise[i], P, lanes)
                for row in range(outputs.first[i], outputs.first[i + 1]):
                    update(outputs.reading[row], seen.variance[row], seen.recovered, i, P, work, lanes)
        predict(plant.A, plant.Q, P, work.matrix, lanes)
        for a in range(n):
            for b in range(n):
                weight = cost.weight[a, b]
                if not as_cost:
                    for j in range(count):
                        out[first + j, a * n + b] = P[a, b, j]
                elif weight != 0:
                    for j in range(count):
                        out[first + j, 0] += weight * P[a, b, j]
