"""How a plant's cost rises with its age: c(a + 1) - c(a) = |C A^a B|^2, in the Frobenius norm.

With h(X) = A X A' + Q and the sensor's own covariance Pbar, B B' = h(Pbar) - Pbar and C' C is the cost's
weight. In a minimal realisation every mode of A shows in the cost, so its spectral radius is the true rate.
The Whittle index of a plant with one chance of success follows in closed form.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.plant import square_root
from relay_gym.model.riccati import total_weight

LARGEST = 1e250  # a rise stays here instead of overflowing
_RANK = 1e-7  # relative size of a direction that is round-off; a square root leaves about 1e-8


class Rise(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @property
    def growth(self) -> float:
        """The factor by which a step's rise in cost comes to exceed that of the step before."""
        return float(np.abs(np.linalg.eigvals(self.A)).max(initial=0)) ** 2

    def steps(self, count: int, loss: float = 0.0) -> np.ndarray:
        """c(a + 1) - c(a) for the ages 0 to count - 1, and with a `loss` also the later ones, discounted:

        sum over k of loss^k (c(a + k + 1) - c(a + k)). It solves a Lyapunov equation, if loss * growth < 1.
        """
        if not len(self.A):
            return np.zeros(count)
        weight = total_weight(np.sqrt(loss) * self.A, self.C.T @ self.C)
        spread, power = self.B[None], self.A  # A^a B for each age so far, and A to the number of those ages
        with np.errstate(over="ignore", invalid="ignore"):
            while len(spread) < count:
                spread, power = np.concatenate([spread, power @ spread]), power @ power
            steps = (weight @ spread[:count] * spread[:count]).sum(axis=(1, 2))
        return np.where(np.abs(steps) < LARGEST, np.maximum(steps, 0), LARGEST)

    def whittle_indices(self, success: float, count: int) -> np.ndarray:
        """For the ages 0 to count - 1, the price of a packet at which the plant would as soon wait as send:

            index(a) = p ((a + 1) S(a) - c(0) - ... - c(a)),    S(a) = sum over k of p (1 - p)^k c(a + 1 + k)

        at the chance of success p. Summing its differences over the ages avoids the subtraction.
        """
        return success * np.cumsum((np.arange(count) * success + 1) * self.steps(count, 1 - success))


def _reachable(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span B, A B, A^2 B, ..."""
    basis, size = np.zeros((len(A), 0)), np.linalg.norm(B)
    while B.size and basis.shape[1] < len(A):
        directions, lengths, _ = np.linalg.svd(B - basis @ (basis.T @ B), full_matrices=False)
        new = directions[:, lengths > _RANK * size]
        basis, B, size = np.hstack([basis, new]), A @ new, np.linalg.norm(A)
    return basis


def minimal_rise(A: np.ndarray, first: np.ndarray, weight: np.ndarray) -> Rise:
    """Kalman's decomposition of the plant whose covariance rises by `first` from age 0 to age 1."""
    # In units of how far each state spreads, no choice of units can hide a mode.
    spread, term = np.zeros(len(A)), first
    shrunk = A / max(np.abs(np.linalg.eigvals(A)).max(), 1)
    for _ in range(len(A)):
        spread, term = spread + np.abs(np.diag(term)), shrunk @ term @ shrunk.T
    moves = np.flatnonzero(spread)
    unit, kept = np.sqrt(spread[moves]), np.ix_(moves, moves)
    if not len(moves):
        return Rise(*np.zeros((3, 0, 0)))
    A, B = A[kept] * unit / unit[:, None], square_root(first[kept] / np.outer(unit, unit))
    weight = weight[kept] * np.outer(unit, unit)
    scale = np.sqrt(np.diag(weight))
    C = square_root(weight / np.outer(*[np.where(scale > 0, scale, 1)] * 2)) * scale
    # However small its weight, an output counts.
    length = np.linalg.norm(C, axis=1, keepdims=True)
    outputs = C * (scale[:, None] > 0) / np.where(length > 0, length, 1)

    excited = _reachable(A, B)
    seen = excited @ _reachable(excited.T @ A.T @ excited, excited.T @ outputs.T)
    return Rise(seen.T @ A @ seen, seen.T @ B, C @ seen)
