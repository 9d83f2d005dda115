"""Policy evaluation under the average-cost criterion: the Poisson equation g + h = c + T h.

T is the policy's transition matrix and c its cost in each state. The mean cost g takes the place of one
state's relative value h, which is 0. Each state's equation and value are in a `unit` of its own, such as its
P, since a grid of P spans many decades.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_KRYLOV_STEPS = 150


class Evaluation(NamedTuple):
    mean: float
    relative: np.ndarray  # (states,) total cost to come, less the mean at each step
    law: np.ndarray  # (states,) stationary


def _dense_solver(transition: np.ndarray, unit: np.ndarray) -> Callable[[np.ndarray, bool], np.ndarray]:
    from scipy.linalg import lu_factor, lu_solve

    system = -transition
    np.fill_diagonal(system, 0)
    np.fill_diagonal(system, -system.sum(axis=1))
    system[:, 0] = 1
    system *= unit
    system /= unit[:, None]
    factors = lu_factor(system, overwrite_a=True, check_finite=False)
    return lambda right_side, transposed: lu_solve(factors, right_side, trans=int(transposed))


def _sparse_solver(transition: Any, unit: np.ndarray) -> Callable[[np.ndarray, bool], np.ndarray]:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    own, away = np.arange(len(unit)), transition.data * (transition.row != transition.col)
    rows, columns = np.append(transition.row, own), np.append(transition.col, own)
    entries = np.append(-away, np.bincount(transition.row, away)) * (columns > 0)
    rows, columns, entries = np.append(rows, own), np.append(columns, 0 * own), np.append(entries, own**0)
    factors = splu(sparse.csc_array((entries * unit[columns] / unit[rows], (rows, columns))))
    return lambda right_side, transposed: factors.solve(right_side, trans="T" if transposed else "N")


def evaluate_policy(transition: Any, step_cost: np.ndarray, unit: np.ndarray) -> Evaluation:
    """A direct solution, with h = 0 in state 0, whose `unit` is 1. `transition` is dense or a COO array.

    The chance of staying in a state is taken from the rest of its row, because 1 minus that chance has no
    digits left on a slow plant.
    """
    solve = (_dense_solver if isinstance(transition, np.ndarray) else _sparse_solver)(transition, unit)
    relative = unit * solve(step_cost / unit, False)
    mean, relative[0] = float(relative[0]), 0
    return Evaluation(mean, relative, solve(np.eye(1, len(unit))[0], True) / unit)


def evaluate_iteratively(
    expectation: Callable[[np.ndarray], np.ndarray],
    step_cost: np.ndarray,
    unit: np.ndarray,
    reference: int,
    guess: tuple[float, np.ndarray],
) -> tuple[float, np.ndarray] | None:
    """The mean and the relative values by GMRES, from a `guess` at both; None if that does not converge.

    `expectation` takes h to T h, where T is too large to factorise. h is 0 in the `reference` state.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    def parts(x: np.ndarray) -> tuple[float, np.ndarray]:
        relative = x * unit
        mean, relative[reference] = float(relative[reference]), 0
        return mean, relative

    def left_side(x: np.ndarray) -> np.ndarray:
        mean, relative = parts(x)
        return (mean + relative - expectation(relative)) / unit

    start = guess[1].flatten()
    start[reference] = guess[0]
    system = LinearOperator((len(unit), len(unit)), left_side, dtype=float)
    x, failed = gmres(system, step_cost / unit, start / unit, rtol=1e-6, restart=_KRYLOV_STEPS, maxiter=2)
    return None if failed else parts(x)
