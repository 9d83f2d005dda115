"""The discrete algebraic Riccati and Lyapunov equations, solved by doubling.

They give the steady covariance of a filter that gets the same information at every step. Importing SciPy's
solvers would slow every start.
"""

import numpy as np

_DOUBLINGS, _RESTARTS = 64, 64
_CONDITION = 1e4  # of a doubling's inverse, at which it starts again from where it has got to
_SETTLED = 1e-13  # relative change
_OVERFLOW = 1e60


def update(P: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure H x with unit noise. Returns the new covariance, I - K H, and H' (I + H P H')^-1 H."""
    weighted = np.linalg.solve(np.eye(len(H)) + H @ P @ H.T, H)
    K = P @ weighted.T
    kept = np.eye(len(P)) - K @ H
    return kept @ P @ kept.T + K @ K.T, kept, H.T @ weighted


def steady_prediction(A: np.ndarray, Q: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, bool]:
    """The limit of P' = A (P^-1 + H' H)^-1 A' + Q from below, and whether any other start leads there too.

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
            left = np.abs(F).max()  # of the start
            if not _SETTLED < left < _OVERFLOW:
                return P + growth, bool(left <= _SETTLED)
        else:
            return P + growth, False
        P = P + growth
    return P, False


def total_weight(loop: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The solution of X = loop' X loop + weight: what an error costs over all the steps that it lasts."""
    for _ in range(_DOUBLINGS):
        if not _SETTLED < np.abs(loop).max() < _OVERFLOW:
            break
        weight, loop = weight + loop.T @ weight @ loop, loop @ loop
    return weight
