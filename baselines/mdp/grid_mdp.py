"""Average-cost policy iteration for an MDP on a grid of covariances and of a store's levels.

It solves the Bellman equation  g + h(P, level) = E min over actions of E[P' + h(P', level')],  where the
outer mean is over the gains, which the gateway sees before it acts. h is linear between the grid's points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.mdp.actions import ActionTable
from baselines.mdp.grids import RESTART, spread
from baselines.mdp.policy_evaluation import evaluate_policy
from baselines.mdp.store import Store

_MOST_IN_TAIL = 0.9  # share of the mean from beyond the grid at which it counts as unbounded
TOLERANCE = 1e-6  # policy iteration stops when no state can gain this share of the mean, or of its own P
_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Values:
    """A policy's long-run behaviour. The arrays are (covariances, levels)."""

    mean: float  # cost of a step; if not `bounded`, with P held at the top of the grid
    relative: np.ndarray  # total cost to come, less the mean at each step
    law: np.ndarray  # stationary
    bounded: bool


def expectation(flow: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(covariances, levels) mean costs above that of the best outcome, which may be far larger than they."""
    return np.einsum("bjsi,jsi->ib", flow, cost - cost[-1, -1])


class GridMDP:
    """The state is a covariance on `grid` and a level of the `store`. A step costs the next covariance.

    Args:
        grid: (covariances,) rising. A vector plant is stood for by its trace.
        step: takes covariances to the (covariances, outcomes) next ones.
        store: where power comes from.
        levels: how many points its level gets.
        bands: pairs of a least covariance and the actions that hold from there on, in rising order.
    """

    def __init__(
        self,
        grid: np.ndarray,
        step: Callable[[np.ndarray], np.ndarray],
        store: Store,
        levels: int,
        bands: Sequence[tuple[float, ActionTable]],
    ) -> None:
        self.grid, self.store, self._step, self._bands = grid, store, step, bands
        self.levels = store.levels(levels)
        self.leftover = store.leftovers(self.levels)
        self.onto_levels = store.refilled(self.leftover, self.levels)
        self.successor, self._held, self._continued = self._moves(grid)
        self._overflows = bool((self.successor > grid[-1]).any())

    def _moves(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next covariances, and their weights on the grid: with P held at its top, and continued."""
        grid, successor = self.grid, self._step(P)
        pace = np.minimum(np.abs(successor / P[:, None] - 1).max(axis=1, keepdims=True), 1)
        held = spread(grid, successor) * (1 - RESTART * pace[..., None])
        held[..., 0] += RESTART * pace
        # Far out, values are linear in P. Continuing them so counts the whole of a heavy tail.
        beyond = np.maximum(successor - grid[-1], 0) / (grid[-1] - grid[0])
        continued = held.copy()
        continued[..., -1] += beyond
        continued[..., 0] -= beyond
        return successor, held, continued

    def cost(self, values: Values, P: np.ndarray | None = None) -> np.ndarray:
        """(leftovers, outcomes, covariances): a step's cost and the value of going on, at the grid or `P`."""
        successor, held, continued = (
            (self.successor, self._held, self._continued) if P is None else self._moves(P)
        )
        ahead = successor[..., None] + (continued if values.bounded else held) @ values.relative
        return (ahead @ self.onto_levels.T).T

    def _flow(
        self, cost: np.ndarray, P: np.ndarray, levels: np.ndarray, block: int, blocks: int
    ) -> np.ndarray:
        edges = [0, *np.searchsorted(P, [least for least, _ in self._bands[1:]]), len(P)]
        flows = [
            actions.part(block, blocks).flow(levels, self.leftover, cost[..., edges[k] : edges[k + 1]])
            for k, (_, actions) in enumerate(self._bands)
        ]
        return np.concatenate(flows, axis=-1)

    def greedy(self, cost: np.ndarray, block: int = 0, blocks: int = 1) -> np.ndarray:
        """The `ActionTable.flow` of the policy that minimises `cost`, over all gains or one block."""
        return self._flow(cost, self.grid, self.levels, block, blocks)

    def backup(self, values: Values, P: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(len(P), len(levels)): the Bellman operator on `values`, at rising covariances and any levels."""
        cost = self.cost(values, P)
        return cost[-1, -1, :, None] + expectation(self._flow(cost, P, levels, 0, 1), cost)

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
        shape = moves.shape[:2]
        step_cost = np.einsum("ibsm,is->ib", moves, self.successor).ravel()
        transition = (onto_grid.swapaxes(1, 2)[:, None] @ moves).reshape(len(step_cost), -1)
        mean, relative, law = evaluate_policy(
            transition, step_cost, np.repeat(self.grid / self.grid[0], shape[1])
        )
        return mean, relative.reshape(shape), law.reshape(shape)

    def optimise(self, cost: np.ndarray | None = None, tolerance: float = TOLERANCE) -> Values:
        """Policy iteration, from the policy that minimises `cost`, or by default the next covariance."""
        if cost is None:
            cost = np.tile(self.successor.T, (len(self.leftover), 1, 1))
        flow = self.greedy(cost)
        for _ in range(_ITERATIONS):
            values, previous = self.evaluate(flow), flow
            flow = self.greedy(cost := self.cost(values))
            # Every state counts, as one that this policy never visits may matter to a better one.
            gain = expectation(previous, cost) - expectation(flow, cost)
            if (gain <= tolerance * np.maximum(values.mean, self.grid[:, None])).all():
                break
        return values
