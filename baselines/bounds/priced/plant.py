"""Independent scalar plants, and the MDP of one plant that pays for its packets.

This is the single-arm problem of a restless bandit. With one chance of success and one price, the price at
which waiting and sending tie is the Whittle index.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.mdp.grids import (
    REACH,
    RESTART,
    covariance_grid,
    locate,
    round_off_share,
    steady_covariance,
)
from baselines.mdp.policy_evaluation import evaluate_policy
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_ROUND_OFF = 1e-11  # relative coupling between plants that counts as none
_ITERATIONS = 100


@dataclass(frozen=True)
class ScalarPlant:
    """z' = a z + w, of variance q. Its sensor reads z with the noise variance r + r_slope P."""

    a: float
    q: float
    r: float
    r_slope: float
    weight: float

    def after_loss(self, P: np.ndarray) -> np.ndarray:
        return self.a**2 * P + self.q

    def after_recovery(self, P: np.ndarray) -> np.ndarray:
        noise = self.r + self.r_slope * P
        return self.after_loss(P * noise / (P + noise))

    def covariance_range(self) -> tuple[float, float]:
        """From the steady P with no losses, to that with no packets or else far into the tail."""
        low = steady_covariance(self.after_recovery, self.q)
        return low, 1.001 * min(steady_covariance(self.after_loss, self.q), REACH * low)


def split_plants(scenario: Scenario, weight: np.ndarray) -> list[ScalarPlant] | None:
    """A plant for each sensor, in the coordinates z = C x; None unless they are independent there."""
    plant = network(scenario).plant
    if plant.C.shape != (scenario.num_sensors,) * 2:
        return None
    length = np.linalg.norm(plant.C, axis=1)
    if not length.all() or np.linalg.cond(plant.C / length[:, None]) > 1e6:
        return None
    C = plant.C / length[:, None]
    inverse = np.linalg.inv(C)
    A, Q, W = C @ plant.A @ inverse, C @ plant.Q @ C.T, inverse.T @ weight @ inverse
    if not (np.diag(Q) > 0).all():
        return None
    size = np.sqrt(np.diag(Q))
    for matrix in (A * size / size[:, None], Q / np.outer(size, size)):
        if np.abs(matrix - np.diag(np.diag(matrix))).max() > _ROUND_OFF * np.abs(matrix).max():
            return None
    noise, slope = plant.R + plant.delta * plant.row_noise.signal, plant.delta * plant.row_noise.innovation
    return [
        ScalarPlant(A[i, i], Q[i, i] * length[i] ** 2, noise[i], slope, max(W[i, i], 0) / length[i] ** 2)
        for i in range(len(C))
    ]


@dataclass(frozen=True, eq=False)
class PlantValues:
    """The best policy of one plant. The arrays are (covariances,)."""

    mean: float  # cost and charges of a step
    grid: np.ndarray
    value: np.ndarray  # the cost of arriving at each P, and the relative value of going on from there
    saving: np.ndarray  # the value of information: what recovering the measurement saves at each P
    action: np.ndarray  # which one is taken at each P
    law: np.ndarray  # stationary

    def at(self, P: np.ndarray) -> np.ndarray:
        """`value`, linear between the points of the grid and beyond them."""
        cell, across = locate(self.grid, P)
        return self.value[cell] + across * (self.value[cell + 1] - self.value[cell])


class PlantMDP:
    """At each P, the plant takes one of some actions: a chance of recovery, for a charge."""

    def __init__(self, plant: ScalarPlant, points: int) -> None:
        self.weight, self.grid = plant.weight, covariance_grid(*plant.covariance_range(), points)
        self._lost, self._recovered = plant.after_loss(self.grid), plant.after_recovery(self.grid)
        self._round_off = round_off_share(plant.a, plant.q, self.grid[0])
        restart = RESTART * np.minimum((self._lost - self._recovered) / self.grid, 1)

        # The moves to other points, as (lost or recovered, 3, points). P is held at the top of the grid.
        successor = np.clip([self._lost, self._recovered], self.grid[0], self.grid[-1])
        cell, across = locate(self.grid, successor)
        self._targets = np.stack([cell, cell + 1, 0 * cell], axis=1)
        chances = np.stack([1 - across, across, np.tile(restart, (2, 1))], axis=1)
        self._chances = chances * (self._targets != np.arange(points))
        self._relative = np.zeros(points)  # the last solution, from which the next search starts

    def _saving(self) -> np.ndarray:
        on_loss, on_recovery = (self._chances * (self._relative[self._targets] - self._relative)).sum(axis=1)
        return self.weight * (self._lost - self._recovered) + on_loss - on_recovery

    def _transition(self, success: np.ndarray) -> Any:
        from scipy import sparse

        chances = self._chances * np.array([1 - success, success])[:, None]
        rows = np.broadcast_to(np.arange(len(success)), chances.shape)
        return sparse.coo_array((chances.ravel(), (rows.ravel(), self._targets.ravel())), (len(success),) * 2)

    def solve(self, success: np.ndarray, charge: np.ndarray) -> PlantValues:
        """Policy iteration over the (actions,) chances of recovery and their charges."""
        points = len(self.grid)
        surplus = self._saving()[:, None] * success - charge
        for _ in range(_ITERATIONS):
            action = surplus.argmax(axis=1)
            p = success[action]
            step_cost = self.weight * (self._lost - p * (self._lost - self._recovered)) + charge[action]
            mean, self._relative, law = evaluate_policy(
                self._transition(p), step_cost, self.grid / self.grid[0]
            )
            surplus = self._saving()[:, None] * success - charge
            regret = float((surplus.max(axis=1) - surplus[np.arange(points), action]).max())
            if regret <= 1e-9 * mean:
                break
        value = self.weight * self.grid + self._relative
        # No policy gains more than the regret in a step, so stopping early cannot raise the bound.
        mean -= regret + mean * self._round_off
        return PlantValues(mean, self.grid, value, self._saving(), action, np.maximum(law, 0))
