"""Whitening: H = N^(-1/2) C, so that y = C x + v, with v of covariance N, tells as much as H x in unit noise.

N is the sensor's noise and the quantiser's, which may depend on the prior P. P may have a batch axis.
"""

import numpy as np

from relay_gym.model.plant import Plant

_ROUND_OFF = 1e-12  # relative; it stands in for a noise of 0


def _row_variances(plant: Plant, P: np.ndarray) -> np.ndarray:
    """(..., rows) the diagonal of C P C'."""
    return (plant.C @ P * plant.C).sum(axis=-1)


def whitened_rows(
    plant: Plant, P: np.ndarray, least_noise: float, relative_to: np.ndarray | None = None
) -> np.ndarray:
    """(..., rows, n) H. A row's noise is at least `least_noise` times its C P C', or C `relative_to` C'."""
    own, first, signal = plant.row_noise, plant.outputs.first, _row_variances(plant, P)
    least = least_noise * (signal if relative_to is None else _row_variances(plant, relative_to))
    noise = np.maximum(own.sensor + plant.delta * (own.signal + own.innovation * signal), least)
    noise = np.where(noise > 0, noise, np.inf)  # a row with no signal and no noise tells nothing
    rows = plant.C / np.sqrt(noise)[..., None]
    for i in np.flatnonzero(plant.outputs.shared_noise.any(axis=(1, 2))):
        part, count = slice(first[i], first[i + 1]), first[i + 1] - first[i]
        shared = plant.outputs.shared_noise[i, :count, :count]
        deviation = np.sqrt(np.diag(shared) + noise[..., part])[..., None]
        correlation = np.where(np.eye(count, dtype=bool), 1.0, shared / deviation / deviation.mT)
        spread, axes = np.linalg.eigh(correlation)
        scaled = axes.mT @ (plant.C[part] / deviation)
        rows[..., part, :] = scaled / np.sqrt(np.maximum(spread, _ROUND_OFF))[..., None]
    return rows


def uncorrelated_rows(plant: Plant, P: np.ndarray, least_noise: float) -> np.ndarray:
    """`whitened_rows`, with each sensor's rows rotated so that its H P H' is diagonal."""
    rows, first = whitened_rows(plant, P, least_noise), plant.outputs.first
    for i in np.flatnonzero(np.diff(first) > 1):
        own = rows[..., first[i] : first[i + 1], :]
        own[...] = np.linalg.eigh(own @ P @ own.mT).eigenvectors.mT @ own
    return rows


def optimistic_rows(plant: Plant, P: np.ndarray) -> np.ndarray:
    """`whitened_rows` for lower bounds: it keeps a noiseless row even if P already knows what it reads."""
    reached = plant.Q  # within n steps, the process noise reaches every state that it ever will
    growth = max(float(np.linalg.norm(plant.A, 2)), 1) ** 2
    for _ in range(len(P) - 1):
        reached = plant.Q + plant.A @ reached @ plant.A.T / growth
    return whitened_rows(plant, P, _ROUND_OFF, relative_to=reached)
