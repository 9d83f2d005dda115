"""The gateway's Kalman filter, one row of C at a time, in Joseph form.

It carries the estimation error e = x - xhat instead of x and xhat, which overflow when A is unstable.
Its arrays have room for the n states of the plant and p of noise; `relay_gym.model.plant` says why.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.plant import Outputs, RowNoise
from relay_gym.runtime.jit import compiled, inlined, kernel, span

# Each prediction raises the diagonal of P by its own round-off. Otherwise, after a P0 of 1e15, the
# next update could leave a negative variance.
_ROUND_OFF = 1 + 2.0**-49


class Workspace(NamedTuple):
    gain: np.ndarray  # (n, copies), where n counts the noise states too
    vector: np.ndarray  # (n, copies)
    scalar: np.ndarray  # (copies,)
    matrix: np.ndarray  # (n, n, copies)


@compiled
def measurement_variance(
    noise: RowNoise, row: int, delta: float, P: np.ndarray, out: np.ndarray, lanes: range
) -> None:
    """A row's own noise, R + delta E[y^2], where E[y^2] is stationary or the innovation's C P C' + R."""
    c, fixed = noise.C[row], noise.sensor[row] + delta * noise.signal[row]
    for j in lanes:
        out[j] = 0.0
    for a in range(len(c)):
        weight = noise.floor[row] * c[a] * c[a]
        if weight != 0:
            for j in lanes:
                out[j] += weight * P[a, a, j]
    for j in lanes:
        out[j] = max(out[j], fixed)
    for a in range(len(c) if noise.innovation else 0):
        for b in range(len(c)):
            weight = delta * c[a] * c[b]
            if weight != 0:
                for j in lanes:
                    out[j] += weight * P[a, b, j]


@compiled
def open_noise_states(noise: np.ndarray, P: np.ndarray, lanes: range) -> None:
    """Put a sensor's (p, p) noise behind the plant's states, independent of them."""
    n = len(P) - len(noise)
    for a in range(n, len(P)):
        for b in range(a + 1):
            entry = noise[a - n, b - n] if b >= n else 0.0
            for j in lanes:
                P[a, b, j] = P[b, a, j] = entry


@compiled
def multiply(matrix: np.ndarray, c: np.ndarray, out: np.ndarray, lanes: range) -> None:
    """out = matrix c, with one matrix per lane."""
    for a in range(len(c)):
        weight = c[0]
        for j in lanes:
            out[a, j] = matrix[a, 0, j] * weight
        for b in range(1, len(c)):
            weight = c[b]
            if weight != 0:
                for j in lanes:
                    out[a, j] += matrix[a, b, j] * weight


@compiled
def update(
    c: np.ndarray,
    variance: np.ndarray,
    recovered: np.ndarray,
    i: int,
    P: np.ndarray,
    work: Workspace,
    lanes: range,
) -> None:
    """P <- (I - k c) P (I - k c)' + k r k' where sensor i is recovered. Leaves k in work.gain."""
    k, h, s, n = work.gain, work.vector, work.scalar, len(c)
    multiply(P, c, h, lanes)
    for j in lanes:
        s[j] = variance[j]
    for a in range(n):
        weight = c[a]
        for j in lanes:
            s[j] += weight * h[a, j]
    for j in lanes:
        inverse = 1 / s[j]
        s[j] = inverse if ((recovered[j] >> i & 1) == 1) & (s[j] > 1e-300) else 0.0
    for a in range(n):
        for j in lanes:
            k[a, j] = h[a, j] * s[j]
        for b in range(n):
            for j in lanes:
                P[a, b, j] -= k[a, j] * h[b, j]
    # In exact arithmetic the second half adds nothing; it cancels the first half's round-off.
    multiply(P, c, h, lanes)
    for a in range(n):
        for j in lanes:
            P[a, a, j] = (P[a, a, j] - h[a, j] * k[a, j]) + variance[j] * k[a, j] * k[a, j]
        for b in range(a):
            for j in lanes:
                both = (P[a, b, j] - h[a, j] * k[b, j]) + (P[b, a, j] - h[b, j] * k[a, j])
                s[j] = both / 2 + variance[j] * k[a, j] * k[b, j]
            for j in lanes:
                P[a, b, j] = s[j]
            for j in lanes:
                P[b, a, j] = s[j]


@compiled
def correct(c: np.ndarray, noise: np.ndarray, error: np.ndarray, work: Workspace, lanes: range) -> None:
    """e <- e - k (c e + v), with the gain of the last update."""
    innovation = work.scalar
    for j in lanes:
        innovation[j] = noise[j]
    for a in range(len(c)):
        weight = c[a]
        for j in lanes:
            innovation[j] += weight * error[a, j]
    for a in range(len(c)):
        for j in lanes:
            error[a, j] -= work.gain[a, j] * innovation[j]


@compiled
def add_product(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, lanes: range) -> None:
    """out += matrix vector, with one vector per lane."""
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            weight = matrix[a, b]
            if weight != 0:
                for j in lanes:
                    out[a, j] += weight * vector[b, j]


@compiled
def predict(A: np.ndarray, Q: np.ndarray, P: np.ndarray, PA: np.ndarray, lanes: range) -> None:
    """P <- A P A' + Q. `PA` is room for the first product."""
    n = len(A)
    for b in range(n):
        multiply(P, A[b], PA[b], lanes)
    for a in range(n):
        for b in range(a + 1):
            out, noise = P[a, b], Q[a, b]
            for j in lanes:
                out[j] = noise
            for d in range(n):
                weight = A[a, d] * (_ROUND_OFF if a == b and n > 1 else 1.0)
                if weight != 0:
                    for j in lanes:
                        out[j] += weight * PA[b, d, j]
            if b < a:
                for j in lanes:
                    P[b, a, j] = out[j]


class Estimate(NamedTuple):
    covariance: np.ndarray  # (n + p, n + p, copies) P_{k|k-1}
    error: np.ndarray  # (n + p, copies) x_k - xhat_{k|k-1}


class Measurements(NamedTuple):
    """All that one step of the filter takes in."""

    recovered: np.ndarray  # (copies,) bit masks
    variance: np.ndarray  # (rows, copies) of each row's own noise
    noise: np.ndarray  # standard normal draws by copy: for the rows, the plant and, if p > 0, the rows again


@inlined
def time_update(
    A: np.ndarray,
    Q: np.ndarray,
    Q_root: np.ndarray,
    noise: np.ndarray,
    estimate: Estimate,
    work: Workspace,
    lanes: range,
) -> None:
    """`predict`, and e <- A e + Q_root noise."""
    error, vector = estimate.error, work.vector
    predict(A, Q, estimate.covariance, work.matrix, lanes)
    for a in range(len(A)):
        for j in lanes:
            vector[a, j] = error[a, j]
            error[a, j] = 0.0
    add_product(A, vector, error, lanes)
    add_product(Q_root, noise, error, lanes)


@kernel
def filter_step(
    A: np.ndarray,
    Q: np.ndarray,
    Q_root: np.ndarray,
    outputs: Outputs,
    estimate: Estimate,
    seen: Measurements,
    work: Workspace,
    start: int,
    stop: int,
) -> None:
    """From step k to k + 1: update with the recovered measurements, then predict."""
    lanes, n, rows = span(start, stop), len(A), len(outputs.reading)
    P, error, vector = estimate.covariance, estimate.error, work.vector
    anyone = 0
    for j in lanes:
        anyone |= seen.recovered[j]
    for i in range(len(outputs.first) - 1):
        first, last = outputs.first[i], outputs.first[i + 1]
        if not anyone >> i & 1:
            continue
        if len(P) > n:
            open_noise_states(outputs.shared_noise[i], P, lanes)
            add_product(outputs.shared_root[i], seen.noise[rows + n + first :], error[n:], lanes)
        for row in range(first, last):
            update(outputs.reading[row], seen.variance[row], seen.recovered, i, P, work, lanes)
            for j in lanes:
                vector[0, j] = math.sqrt(max(seen.variance[row, j], 0.0)) * seen.noise[row, j]
            correct(outputs.reading[row], vector[0], error, work, lanes)
        for a in range(n, len(P)):
            for j in lanes:
                error[a, j] = 0.0
    time_update(A, Q, Q_root, seen.noise[rows:], estimate, work, lanes)
