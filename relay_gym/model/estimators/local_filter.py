"""A sensor's own Kalman filter in steady state, from the discrete algebraic Riccati equation.

P = A Pbar A' + Q,    K = P C' (C P C' + R)^-1,    Pbar = (I - K C) P (I - K C)' + K R K'
"""

import contextlib
from typing import NamedTuple

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.model.riccati import steady_prediction, total_weight
from relay_gym.scenario.plants import OwnPlant

_TINY = 1e-12  # relative noise, which stands in where the Riccati equation needs some and there is none
_ROUND_OFF = 1e-14  # of the eigenvalues of a singular correlation matrix
_MARGIN = 1e-6  # by which the spectral radius of a filter that is marginally stable may miss 1
_NEWTON_STEPS, _SETTLED = 64, 1e-7


class LocalFilter(NamedTuple):
    gain: np.ndarray  # (n, p) K
    covariance: np.ndarray  # (n, n) Pbar, after the update


def _whitening(plant: OwnPlant) -> np.ndarray:
    """The (p, p) matrix that gives the outputs unit noise, once those without any have a little."""
    A, Q, C, R, _ = plant
    scale, driven = np.diag(R), Q
    for _ in A:  # an output without noise takes its scale from the first step in which Q reaches it
        if (scale > 0).all():
            break
        scale, driven = np.where(scale > 0, scale, _TINY * np.diag(C @ driven @ C.T)), A @ driven @ A.T
    deviation = np.sqrt(np.where(scale > 0, scale, 1.0))
    correlation = R / np.outer(deviation, deviation)
    np.fill_diagonal(correlation, 1.0)
    spread, axes = np.linalg.eigh(correlation)
    return (axes / np.sqrt(np.maximum(spread, _ROUND_OFF))).T / deviation


def _gain(C: np.ndarray, white: np.ndarray, P: np.ndarray) -> np.ndarray:
    H = white @ C
    return np.linalg.solve(np.eye(len(H)) + H @ P @ H.T, H @ P).T @ white


def _polished(plant: OwnPlant, white: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """K and P by Newton's method from near the solution; None if it does not settle on a stable filter.

    Each step finds the P that its gain leaves under the true Q and R, which undoes any noise that stood in.
    """
    A, Q, C, R, _ = plant
    for _ in range(_NEWTON_STEPS):
        K = _gain(C, white, P)
        loop = A - A @ K @ C
        radius = np.abs(np.linalg.eigvals(loop)).max() if np.isfinite(loop).all() else np.inf
        if radius > 1 - _MARGIN:  # at 1 the sum below would only gather round-off
            return (K, P) if radius < 1 + _MARGIN else None
        previous, P = P, total_weight(loop.T, Q + A @ K @ R @ K.T @ A.T)
        if not P.any() or (np.abs(np.diag(P - previous)) <= _SETTLED * np.diag(P)).all():
            return K, P
    return None


def steady_filter(plant: OwnPlant, key: str) -> LocalFilter:
    """The limit of the filter from any start. R may be singular, or 0. `key` names the plant in an error."""
    A, Q, C, R, _ = plant
    white, identity = _whitening(plant), np.eye(len(A))
    H = white @ C
    # Without process noise on an unstable mode the limit from below is 0 there, which no other start reaches.
    for extra in (0.0, _TINY / max(np.square(H).sum(), 1e-300), _TINY * np.trace(Q)):
        with contextlib.suppress(np.linalg.LinAlgError):
            if found := _polished(plant, white, steady_prediction(A, Q + extra * identity, H)[0]):
                break
    else:
        raise UnsupportedError(
            f"{key}: its sensor's filter has no steady state that can be computed; "
            "sample the plant more often, or give Q and R a small positive diagonal"
        )
    K, P = found
    kept = identity - K @ C
    filtered = kept @ P @ kept.T + K @ R @ K.T
    known_exactly = not R.any() and (np.diag(filtered) <= _TINY**1.5 * np.diag(P)).all()
    return LocalFilter(K, np.zeros_like(P) if known_exactly else (filtered + filtered.T) / 2)
