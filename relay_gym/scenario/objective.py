"""The tables that say what an error costs: [cost], or [control]."""

from typing import Self

import numpy as np
from pydantic import model_validator

from relay_gym.scenario import modes
from relay_gym.scenario.sections import covariance_problem
from relay_gym.schema import Matrix, Section, values


def _weight(given: values.Matrix, size: int, key: str) -> np.ndarray:
    """A (size, size) weight from a number, a diagonal or a matrix."""
    matrix = np.array(given)
    if matrix.size == 1 or matrix.shape in ((size, 1), (1, size)):
        matrix = np.diag(np.broadcast_to(matrix.ravel(), size))
    if matrix.shape != (size, size):
        shown = f"{matrix.size} entries" if 1 in matrix.shape else f"shape {matrix.shape}"
        raise ValueError(f"{key}: has {shown}; give a number, a diagonal of {size}, or {size} x {size}")
    if (np.diag(matrix) < 0).any():
        raise ValueError(f"{key}: must not be negative on its diagonal")
    if problem := covariance_problem(matrix):
        raise ValueError(f"{key}: {problem}")
    return (matrix + matrix.T) / 2


def _check_sees_growth(A: np.ndarray, weight: np.ndarray, key: str) -> None:
    """Left alone, a mode that costs nothing and grows would overflow P, and count as divergence."""
    if not weight.any():
        raise ValueError(f"{key}: is 0, so every policy would cost the same; give some state a weight")
    growing = A / (1 + 1e3 * modes.MARGIN)  # a random walk may go unweighted
    if modes.hidden_mode(growing, weight) is not None:
        raise ValueError(f"{key}: an unstable mode of A has no weight; give it a small one, or leave it out")


class Cost(Section):
    """A step costs Tr(W P'), where W is `weight`: a number, a diagonal or a matrix."""

    weight: Matrix

    def matrix(self, states: int) -> np.ndarray:
        return _weight(self.weight, states, "cost.weight")

    def check(self, A: np.ndarray) -> None:
        _check_sees_growth(A, self.matrix(len(A)), "cost.weight")


class Control(Section):
    """The gateway steers x' = A x + B u + w with the LQG controller, and actuation never fails.

    A step costs x' state_cost x + u' input_cost u. Each is a number, a diagonal or a matrix.
    """

    B: Matrix
    state_cost: Matrix = ((1.0,),)
    input_cost: Matrix = ((1.0,),)

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if not np.any(self.B):
            raise ValueError("B is 0, so nothing can be steered; remove [control], or give B")
        return self

    def solve(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S of the control Riccati equation, and G = S B (input_cost + B' S B)^-1 B' S."""
        from scipy.linalg import solve_discrete_are

        B = np.array(self.B)
        state_cost = _weight(self.state_cost, len(A), "control.state_cost")
        input_cost = _weight(self.input_cost, B.shape[1], "control.input_cost")
        # In units where each input's effect and the state's cost are near 1, the solver is reliable.
        reach, unit = np.linalg.norm(B, axis=0), np.abs(state_cost).max()
        reach[reach == 0] = 1.0
        B, input_cost = B / reach, input_cost / np.outer(reach, reach) / unit
        try:
            S = solve_discrete_are(A, B, state_cost / unit, input_cost)
            G = S @ B @ np.linalg.solve(input_cost + B.T @ S @ B, B.T @ S)
        except ValueError as error:
            raise ValueError(
                f"control: the Riccati equation has no solution ({error}); raise input_cost or state_cost"
            ) from None
        return unit * S, unit * (G + G.T) / 2

    def check(self, A: np.ndarray) -> None:
        B, n = np.array(self.B), len(A)
        if len(B) != n:
            raise ValueError(
                f"control.B: has {len(B)} rows; give {n}, one per state, with a column per input"
            )
        if (size := modes.hidden_mode(A.T, B.T)) is not None:
            raise ValueError(
                f"control.B: no input reaches the mode of A of size {size:.4g}; add one that does"
            )
        _check_sees_growth(A, _weight(self.state_cost, n, "control.state_cost"), "control.state_cost")
        self.solve(A)
