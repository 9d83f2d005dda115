"""The tables that say what an error costs: [cost], or [control]."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from relay_gym.scenario import modes
from relay_gym.scenario.sections import covariance_problem
from relay_gym.schema import Choice, Matrix, Section, values


def weight_matrix(given: values.Matrix, size: int, key: str) -> np.ndarray:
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


def check_sees_growth(A: np.ndarray, weight: np.ndarray, key: str) -> None:
    """Left alone, a mode that costs nothing and grows would overflow P, and count as divergence."""
    if not weight.any():
        raise ValueError(f"{key}: is 0, so every policy would cost the same; give some state a weight")
    growing = A / (1 + 1e3 * modes.MARGIN)  # a random walk may go unweighted
    if modes.hidden_mode(growing, weight) is not None:
        raise ValueError(f"{key}: an unstable mode of A has no weight; give it a small one, or leave it out")


class Cost(Section):
    """A step costs Tr(W P'), where W is `weight`: a number, a diagonal or a matrix.

    P' is the prediction for the next step, or with `covariance` "filtered", the covariance after the update.
    """

    weight: Matrix | None = None
    covariance: Annotated[Literal["predicted", "filtered"], Choice] = "predicted"

    def matrix(self, states: int) -> np.ndarray:
        return weight_matrix(self.weight or ((1.0,),), states, "cost.weight")

    def check(self, A: np.ndarray) -> None:
        check_sees_growth(A, self.matrix(len(A)), "cost.weight")

    def check_invertible(self, A: np.ndarray) -> None:
        """With measurements, the filtered covariance is recovered from P' as A^-1 (P' - Q) A^-T."""
        if self.covariance == "filtered" and modes.nearly_singular(A):
            raise ValueError(
                'cost.covariance: "filtered" with sensors that send measurements needs an A that is far '
                'from singular; use "predicted", or link.sends = "estimate"'
            )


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
        state_cost = weight_matrix(self.state_cost, len(A), "control.state_cost")
        input_cost = weight_matrix(self.input_cost, B.shape[1], "control.input_cost")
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
        check_sees_growth(A, weight_matrix(self.state_cost, n, "control.state_cost"), "control.state_cost")
        self.solve(A)
