"""Whether a plant's modes decay, and whether its sensors see those that do not.

Rounding moves a mode that is repeated k times by about eps^(1/k), so neither test trusts a computed
eigenvalue: each asks whether a matrix is singular, to rounding, at some point on or outside the unit circle.
"""

import numpy as np

MARGIN = 1e-9  # a mode this close to the unit circle does not decay
_NEAR = 0.99  # a mode computed to be smaller than this is not one of the circle's, moved by rounding
_ROUNDING = 4 * np.finfo(float).eps
_UNSEEN = 1e-12  # how faintly a mode may show, relative to A, and count as hidden
_NEWTON_STEPS = 8
_FASTEST = 1e-4  # the smallest mode that can be undone


def decays(A: np.ndarray) -> bool:
    """Whether x' = A x dies out, and still would if each entry of A were rounded differently."""
    modes = np.linalg.eigvals(A)
    if np.abs(modes).max() >= 1 - MARGIN:
        return False
    for point in _suspects(modes):
        try:
            inverse = np.linalg.inv(A - point * np.eye(len(A)))
            # The Bauer-Skeel condition number, which no change of the states' units alters.
            condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(A))).max()
        except np.linalg.LinAlgError:
            return False
        if condition * _ROUNDING >= 1:
            return False
    return True


def nearly_singular(A: np.ndarray) -> bool:
    """Whether undoing A P A' would lose over half of the digits, in any units of the states."""
    if np.abs(np.linalg.eigvals(A)).min() < _FASTEST:
        return True
    return bool(np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(A)) @ np.abs(A))).max() > 1 / _FASTEST)


def hidden_mode(A: np.ndarray, C: np.ndarray) -> float | None:
    """The size of a mode of A (n, n) that does not decay and that no row of C (outputs, n) sees, if any."""
    if decays(A):
        return None
    # States with no path to a sensor are hidden exactly, whatever the numbers on the paths.
    seen = (C != 0).any(axis=0)
    for _ in A:
        seen = seen | (A[seen] != 0).any(axis=0)
    apart = A[np.ix_(~seen, ~seen)]
    if apart.size and not decays(apart):
        return float(np.abs(np.linalg.eigvals(apart)).max())
    A, C = A[np.ix_(seen, seen)], C[np.ix_(C.any(axis=1), seen)]
    # A hidden mode is hidden in any units, so to show in one choice of them is enough.
    for point in _suspects(np.linalg.eigvals(A)):
        found = _hidden_near(point, A, C)
        if found is not None and _hidden_near(found, *_in_even_units(A, C)) is not None:
            return abs(found)
    return None


def _suspects(modes: np.ndarray) -> np.ndarray:
    """The modes that may not decay, moved out to the unit circle if inside; one of each conjugate pair."""
    near = modes[(np.abs(modes) > _NEAR) & (modes.imag >= 0)]
    return np.unique(near / np.minimum(np.abs(near), 1))


def _hidden_near(point: complex, A: np.ndarray, C: np.ndarray) -> complex | None:
    """The Popov-Belevitch-Hautus test: look near `point` for a z at which [A - z I; C] loses rank.

    Newton's method on the least singular value finds z to full precision, even within a repeated mode.
    """
    n, size = len(A), max(float(np.abs(A).max()), 1.0)
    outputs = C / np.abs(C).max(axis=1, keepdims=True) * size
    least = np.inf
    for _ in range(_NEWTON_STEPS):
        left, singular, right = np.linalg.svd(
            np.vstack([A - point * np.eye(n), outputs]), full_matrices=False
        )
        if singular[-1] <= _UNSEEN * size:
            return point
        slope = np.vdot(left[:n, -1], right[-1].conj())
        if singular[-1] >= least or abs(slope) * size <= singular[-1]:
            return None
        least, point = singular[-1], point + singular[-1] / slope
        point = point / min(abs(point), 1) if point else 1.0
    return None


def _in_even_units(A: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plant in the units of states and outputs that bring its couplings closest to 1, in logarithms."""
    n = len(A)
    couplings = np.vstack([A - np.diag(np.diag(A)), C])
    rows, columns = np.nonzero(couplings)
    logs = np.log2(np.abs(couplings[rows, columns]))
    # Least squares for log + exponent[column] - exponent[row] = 0, whose normal matrix is a Laplacian.
    edges = np.zeros((len(couplings), len(couplings)))
    edges[rows, columns] = 1
    edges += edges.T
    pull = np.bincount(rows, logs, len(edges)) - np.bincount(columns, logs, len(edges))
    exponent = np.linalg.lstsq(np.diag(edges.sum(axis=1)) - edges, pull)[0].round().astype(int)
    scaled = np.ldexp(np.vstack([A, C]), exponent[:n] - exponent[:, None])
    return scaled[:n], scaled[n:]
