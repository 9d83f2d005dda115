"""What a step costs: Tr(W P') plus a constant. By default that is Tr P'."""

from typing import NamedTuple

import numpy as np

from relay_gym.scenario import Scenario


class TraceCost(NamedTuple):
    weight: np.ndarray  # (n, n) W, or (plants, n, n) if P is a stack of blocks
    constant: float

    def of(self, covariance: np.ndarray) -> np.ndarray:
        """The cost of each of some covariances, whose last axes are those of the weight."""
        summed = "...ab,ab->..." if self.weight.ndim == 2 else "...pab,pab->..."
        return np.einsum(summed, covariance, self.weight) + self.constant

    def most(self, trace: float) -> float:
        """The highest cost of any covariance with this trace."""
        return float(trace * np.linalg.norm(self.weight, 2) + self.constant)


def build_cost(scenario: Scenario) -> TraceCost:
    """For one filter of the whole plant. It keeps P' = A X A' + Q, from which the filtered X follows."""
    A, Q = np.array(scenario.process.A), scenario.process.covariance("Q")
    if scenario.control:
        S, G = scenario.control.solve(A)
        return TraceCost(G, float(np.trace((S - G) @ Q)))
    weight = scenario.cost.matrix(len(A)) if scenario.cost else np.eye(len(A))
    if not scenario.filtered:
        return TraceCost(weight, 0.0)
    back = np.linalg.inv(A)
    weight = back.T @ weight @ back
    return TraceCost((weight + weight.T) / 2, -float(np.trace(weight @ Q)))
