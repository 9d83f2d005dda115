"""A decision process on a grid of covariances and levels, and policy iteration on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.gains import BLOCKS, sampling_margin
from baselines.long_run.grids import RESTART, spread
from baselines.long_run.menu import Menu
from baselines.long_run.store import Store

_MOST_IN_TAIL = 0.9  # share of the mean from beyond the grid at which it counts as unbounded
TOLERANCE = 1e-6  # relative change of the mean at which policy iteration stops
_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Values:
    """A policy's long-run behaviour. The arrays are (covariances, levels)."""

    mean: float  # cost of a step; if not `bounded`, with P held at the top of the grid
    relative: np.ndarray  # total cost to come, less the mean at each step
    law: np.ndarray  # stationary
    bounded: bool


class Chain:
    """The state is a covariance on `grid` and a level of the `store`. A step costs the next covariance.

    Args:
        grid: (covariances,) rising. A vector plant is stood for by its trace.
        successor: (covariances, outcomes), the next covariance.
        store: where power comes from.
        levels: how many points its level gets.
        menus: pairs of a least covariance and the menu that holds from there on, in rising order.
    """

    def __init__(
        self,
        grid: np.ndarray,
        successor: np.ndarray,
        store: Store,
        levels: int,
        menus: Sequence[tuple[float, Menu]],
    ) -> None:
        self.grid, self.successor, self.store = grid, successor, store
        self.levels = store.levels(levels)
        self.leftover = store.leftovers(self.levels)
        self.onto_levels = store.refilled(self.leftover, self.levels)

        edges = [0, *np.searchsorted(grid, [least for least, _ in menus[1:]]), len(grid)]
        self._bands = [(slice(*edges[k : k + 2]), menu) for k, (_, menu) in enumerate(menus)]

        pace = np.minimum(np.abs(successor / grid[:, None] - 1).max(axis=1, keepdims=True), 1)
        self._held = spread(grid, successor) * (1 - RESTART * pace[..., None])
        self._held[..., 0] += RESTART * pace
        # Far out, values are linear in P. Continuing them so counts the whole of a heavy tail.
        beyond = np.maximum(successor - grid[-1], 0) / (grid[-1] - grid[0])
        self._overflows = bool(beyond.any())
        self._continued = self._held.copy()
        self._continued[..., -1] += beyond
        self._continued[..., 0] -= beyond

    def ahead(self, values: Values) -> np.ndarray:
        """(covariances, outcomes, levels): a step's cost, and the value of going on from each level."""
        onto_grid = self._continued if values.bounded else self._held
        return self.successor[..., None] + onto_grid @ values.relative

    def cost(self, values: Values) -> np.ndarray:
        """The same by what the step leaves, as (leftovers, outcomes, covariances)."""
        return (self.ahead(values) @ self.onto_levels.T).T

    def greedy(self, cost: np.ndarray, block: int = 0, blocks: int = 1) -> np.ndarray:
        """The `Menu.flow` of the policy that minimises `cost`, over all the gains or one block of them."""
        flows = [
            menu.part(block, blocks).flow(self.levels, self.leftover, cost[..., band])
            for band, menu in self._bands
        ]
        return np.concatenate(flows, axis=-1)

    def evaluate(self, flow: np.ndarray) -> Values:
        """The values of the policy that has this flow."""
        moves = np.einsum("bjsi,jm->ibsm", flow, self.onto_levels, optimize=True)
        mean, relative, law = self._solve(moves, self._continued)
        tail = abs(law[-1].sum()) * self.grid[-1]
        bounded = not self._overflows or bool(
            (relative[-1] > relative[0]).all() and tail < _MOST_IN_TAIL * mean
        )
        if not bounded:
            mean, relative, law = self._solve(moves, self._held)
        return Values(mean, relative, np.maximum(law, 0), bounded)

    def _solve(self, moves: np.ndarray, onto_grid: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """relative + mean = step cost + transition @ relative, with the mean in the place of relative[0]."""
        from scipy.linalg import lu_factor, lu_solve

        shape = moves.shape[:2]
        step_cost = np.einsum("ibsm,is->ib", moves, self.successor).ravel()
        system = -(onto_grid.swapaxes(1, 2)[:, None] @ moves).reshape(len(step_cost), -1)
        # The diagonal from the rest of its row: 1 - (chance of staying) has no digits left on a slow plant.
        np.fill_diagonal(system, 0)
        np.fill_diagonal(system, -system.sum(axis=1))
        system[:, 0] = 1
        # Each state's equation and value are in units of its own P, as the grid spans many decades.
        unit = np.repeat(self.grid / self.grid[0], shape[1])
        system *= unit
        system /= unit[:, None]
        factors = lu_factor(system, overwrite_a=True, check_finite=False)
        relative = unit * lu_solve(factors, step_cost / unit)
        law = lu_solve(factors, np.eye(1, len(unit))[0], trans=1) / unit
        mean, relative[0] = float(relative[0]), 0
        return mean, relative.reshape(shape), law.reshape(shape)

    def optimise(self, cost: np.ndarray | None = None) -> Values:
        """Policy iteration, from the policy that minimises `cost`, or by default the next covariance."""
        if cost is None:
            cost = np.tile(self.successor.T, (len(self.leftover), 1, 1))
        values = self.evaluate(self.greedy(cost))
        for _ in range(_ITERATIONS if self.store.saves else 0):  # with one offer there is nothing to choose
            previous, values = values, self.evaluate(self.greedy(self.cost(values)))
            if abs(previous.mean - values.mean) <= TOLERANCE * values.mean:
                break
        return values

    def sampling_error(self, values: Values) -> float:
        """How far the mean may be off because the gains are a sample."""
        cost = self.cost(values)
        cost = cost - cost[-1, -1]
        means = [
            np.einsum("bjsi,jsi->ib", self.greedy(cost, block, BLOCKS), cost).ravel() @ values.law.ravel()
            for block in range(BLOCKS)
        ]
        return sampling_margin(np.array(means))
