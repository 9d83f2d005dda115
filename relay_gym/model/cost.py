"""What a step costs: Tr(W P') plus a constant. By default that is Tr P'."""

from typing import NamedTuple

import numpy as np

from relay_gym.scenario import Scenario


class TraceCost(NamedTuple):
    weight: np.ndarray  # (n, n) W
    constant: float

    def of(self, covariance: np.ndarray) -> np.ndarray:
        """The cost of each of (..., n, n) covariances."""
        return np.einsum("...ab,ab->...", covariance, self.weight) + self.constant

    def most(self, trace: float) -> float:
        """The highest cost of any covariance with this trace."""
        return float(trace * np.linalg.norm(self.weight, 2) + self.constant)


def build_cost(scenario: Scenario) -> TraceCost:
    A, Q = np.array(scenario.process.A), scenario.process.covariance("Q")
    if scenario.control:
        S, G = scenario.control.solve(A)
        return TraceCost(G, float(np.trace((S - G) @ Q)))
    return TraceCost(scenario.cost.matrix(len(A)) if scenario.cost else np.eye(len(A)), 0.0)
