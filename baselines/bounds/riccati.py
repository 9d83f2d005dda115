"""The steady covariance of a filter that gets the same information at every step."""

from itertools import pairwise

import numpy as np

from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_DOUBLINGS, _RESTARTS = 64, 64
_CONDITION = 1e4  # of a doubling's inverse, at which it starts again from where it has got to
_LEAST_NOISE = 1e-12  # over the variance that it is added to; it stands in for R = 0
_SETTLED = 1e-13  # relative change
_OVERFLOW = 1e60


def update(P: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure H x with unit noise. Returns the new covariance, I - K H, and H' (I + H P H')^-1 H."""
    weighted = np.linalg.solve(np.eye(len(H)) + H @ P @ H.T, H)
    K = P @ weighted.T
    kept = np.eye(len(P)) - K @ H
    return kept @ P @ kept.T + K @ K.T, kept, H.T @ weighted


def steady_prediction(A: np.ndarray, Q: np.ndarray, H: np.ndarray) -> np.ndarray:
    """The limit of P' = A (P^-1 + H' H)^-1 A' + Q, approached from below.

    Each doubling covers twice as many steps, so the plant may be very slow. What is still to come obeys a
    Riccati equation of its own, and starting again on that keeps the digits when Q and R are far apart.
    """
    H = np.linalg.qr(H).R if len(H) > len(A) else H
    P, identity = Q, np.eye(len(A))
    for _ in range(_RESTARTS):
        posterior, kept, G = update(P, H)
        F, growth = (A @ kept).T, A @ posterior @ A.T - P + Q
        spread, axes = np.linalg.eigh(growth)
        growth = (axes * np.maximum(spread, 0)) @ axes.T
        for _ in range(_DOUBLINGS):
            if np.linalg.norm(G @ growth) > _CONDITION:
                break
            step = np.linalg.inv(identity + G @ growth)
            more = F.T @ growth @ step @ F
            F, G, growth = F @ step @ F, G + F @ step @ G @ F.T, growth + (more + more.T) / 2
            if not _SETTLED < np.abs(F).max() < _OVERFLOW:
                return P + growth
        else:
            return P + growth
        P = P + growth
    return P


def total_weight(loop: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The sum over k of loop'^k weight loop^k: what an error costs over all the steps that it lasts."""
    for _ in range(_DOUBLINGS):
        if not _SETTLED < np.abs(loop).max() < _OVERFLOW:
            break
        weight, loop = weight + loop.T @ weight @ loop, loop @ loop
    return weight


def whitened_rows(scenario: Scenario, P: np.ndarray) -> list[np.ndarray]:
    """Each sensor's C, scaled to unit noise, with the quantiser's noise as it is at the covariance P."""
    plant = network(scenario).plant
    quantised = plant.delta * (
        plant.row_noise.signal + plant.row_noise.innovation * np.sum(plant.C @ P * plant.C, axis=1)
    )
    reached = plant.Q  # within n steps, the process noise reaches every state that it ever will
    growth = max(float(np.linalg.norm(plant.A, 2)), 1) ** 2
    for _ in range(len(P) - 1):
        reached = plant.Q + plant.A @ reached @ plant.A.T / growth
    signal = np.maximum(np.sum(plant.C @ reached * plant.C, axis=1), 0)

    result = []
    firsts = np.cumsum([0, *(len(sensor.rows) for sensor in scenario.sensors)])
    for sensor, (first, last) in zip(scenario.sensors, pairwise(firsts), strict=True):
        noise = sensor.noise + np.diag(quantised[first:last])
        size = np.sqrt(np.maximum(np.diag(noise), _LEAST_NOISE * signal[first:last]))
        size[size == 0] = np.inf  # a row with no signal and no noise tells nothing
        correlation = noise / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        spread, axes = np.linalg.eigh(correlation)
        result.append((axes / np.sqrt(np.maximum(spread, _LEAST_NOISE))).T @ (sensor.rows / size[:, None]))
    return result


def lossless_covariance(scenario: Scenario) -> np.ndarray:
    """The steady P when every measurement is recovered. In the long run no policy has a smaller P."""
    plant = network(scenario).plant
    P = plant.Q
    for _ in range(
        _RESTARTS if plant.row_noise.innovation else 1
    ):  # the innovation quantiser's noise grows with P
        previous, P = P, steady_prediction(plant.A, plant.Q, np.vstack(whitened_rows(scenario, P)))
        if np.trace(P - previous) <= 1e-10 * np.trace(P) or np.trace(P) > plant.ceiling:
            break
    return P
