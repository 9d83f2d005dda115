"""The gateway's Kalman filter, one scalar measurement at a time, in Joseph form.

It carries the estimation error e = x - xhat instead of x and xhat, which overflow when A is unstable.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.runtime.jit import compiled
from relay_gym.scenario import Scenario, is_stable

DIVERGENCE = 1e12  # Tr P over the plant's own scale


class Plant(NamedTuple):
    A: np.ndarray  # (n, n)
    Q: np.ndarray  # (n, n)
    Q_root: np.ndarray  # (n, n) with Q = Q_root Q_root'
    C: np.ndarray  # (sensors, n)
    R: np.ndarray  # (sensors,)
    signal: np.ndarray  # (sensors,) the part of the quantiser's input variance that does not depend on P
    innovation: bool  # whether the rest is C P C'
    delta: float  # quantisation noise over input variance
    half_delta: float  # the same with half the bits
    floor: np.ndarray  # (sensors,) least noise, relative to P, so that R = 0 never divides by round-off
    ceiling: float  # the Tr P at which the filter counts as diverged


class Workspace(NamedTuple):
    gain: np.ndarray  # (n, copies)
    vector: np.ndarray  # (n, copies)
    scalar: np.ndarray  # (copies,)
    matrix: np.ndarray  # (n, n, copies)


def workspace(n: int, copies: int) -> Workspace:
    return Workspace(np.zeros((n, copies)), np.zeros((n, copies)), np.zeros(copies), np.zeros((n, n, copies)))


def quantisation_factor(bits: int) -> float:
    """delta_b = 4 b ln 2 / (3 * 4^b)."""
    return math.ldexp(4 * bits * math.log(2) / 3, -2 * bits)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of (..., n, n) covariances, singular ones included."""
    spread, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(spread, 0))[..., None, :]) @ np.swapaxes(axes, -1, -2)


def stationary_covariance(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The sum of A^k Q A'^k, by doubling; importing SciPy's solver would slow every start."""
    for _ in range(48):
        Q, A = Q + A @ Q @ A.T, A @ A
    return Q


def build_plant(scenario: Scenario) -> Plant:
    A, Q = np.array(scenario.process.A), scenario.process.covariance("Q")
    C, R = np.array([s.C for s in scenario.sensors]), np.array([s.R for s in scenario.sensors])
    quantizer, bits = scenario.link.quantizer, scenario.link.bits
    if quantizer == "auto":
        quantizer = "stationary" if is_stable(scenario) else "innovation"
    signal = R.copy()
    if quantizer == "stationary":
        signal += np.einsum("ia,ab,ib->i", C, stationary_covariance(A, Q), C)
    delta, half_delta = (0.0 if quantizer == "none" else quantisation_factor(b) for b in (bits, bits // 2))
    scale = float(max(np.trace(Q), np.trace(scenario.process.covariance("P0")))) or 1.0
    floor = np.where(R + delta * signal <= 1e-12 * scale * (C * C).sum(axis=1), 1e-13, 0.0)
    innovation = quantizer == "innovation"
    return Plant(A, Q, square_root(Q), C, R, signal, innovation, delta, half_delta, floor, DIVERGENCE * scale)


@compiled
def measurement_variance(
    plant: Plant, i: int, delta: float, P: np.ndarray, out: np.ndarray, lanes: range
) -> None:
    """R + delta E[y^2] for sensor i, where E[y^2] is stationary or the innovation's C P C' + R."""
    c, fixed = plant.C[i], plant.R[i] + delta * plant.signal[i]
    for j in lanes:
        out[j] = fixed
    if plant.innovation or plant.floor[i]:
        for a in range(len(c)):
            for b in range(len(c)):
                weight = c[a] * c[b] * (delta * plant.innovation + plant.floor[i] * (a == b))
                if weight != 0:
                    for j in lanes:
                        out[j] += weight * P[a, b, j]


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
def predict(plant: Plant, P: np.ndarray, work: Workspace, lanes: range) -> None:
    """P <- A P A' + Q."""
    n, PA = len(plant.A), work.matrix
    for b in range(n):
        multiply(P, plant.A[b], PA[b], lanes)
    for a in range(n):
        for b in range(a + 1):
            out, noise = P[a, b], plant.Q[a, b]
            for j in lanes:
                out[j] = noise
            for d in range(n):
                weight = plant.A[a, d]
                if weight != 0:
                    for j in lanes:
                        out[j] += weight * PA[b, d, j]
            if b < a:
                for j in lanes:
                    P[b, a, j] = out[j]


class Estimate(NamedTuple):
    covariance: np.ndarray  # (n, n, copies) P_{k|k-1}
    error: np.ndarray  # (n, copies) x_k - xhat_{k|k-1}


class Measurements(NamedTuple):
    """All that one step of the filter takes in."""

    recovered: np.ndarray  # (copies,) bit masks
    variance: np.ndarray  # (sensors, copies)
    noise: np.ndarray  # (sensors + n, copies) standard normal: the sensors', then the plant's


@compiled
def filter_step(plant: Plant, estimate: Estimate, seen: Measurements, work: Workspace, lanes: range) -> None:
    """From step k to k + 1: update with the recovered measurements, then predict."""
    sensors, error, vector = len(plant.C), estimate.error, work.vector
    for i in range(sensors):
        anyone = 0
        for j in lanes:
            anyone |= seen.recovered[j]
        if anyone >> i & 1:
            update(plant.C[i], seen.variance[i], seen.recovered, i, estimate.covariance, work, lanes)
            for j in lanes:
                vector[0, j] = math.sqrt(max(seen.variance[i, j], 0.0)) * seen.noise[i, j]
            correct(plant.C[i], vector[0], error, work, lanes)
    predict(plant, estimate.covariance, work, lanes)
    for a in range(len(error)):
        for j in lanes:
            vector[a, j] = error[a, j]
            error[a, j] = 0.0
    add_product(plant.A, vector, error, lanes)
    add_product(plant.Q_root, seen.noise[sensors:], error, lanes)
