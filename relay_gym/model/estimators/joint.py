"""What the estimators share in which the gateway runs one Kalman filter, for all states together."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np

from relay_gym.model.cost import TraceCost, build_cost
from relay_gym.model.estimators.base import Estimator, StepResult
from relay_gym.model.estimators.kalman import Estimate, Measurements, Workspace
from relay_gym.model.plant import Plant, build_plant, square_root
from relay_gym.runtime.draws import fill_normal
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario import Scenario


class JointFilter(Estimator):
    """The plant's n states come first in an `Estimate`. Any behind them are noise."""

    by_age = False

    def __init__(self, plant: Plant, cost: TraceCost) -> None:
        self.plant, self.cost = plant, cost
        self.shape, self.highest_cost = plant.A.shape, cost.most(plant.ceiling)

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(build_plant(scenario), build_cost(scenario))

    @abstractmethod
    def coarsen(self, estimate: Estimate, seen: Measurements, halved: np.ndarray, work: Workspace) -> Stage:
        """The stage that gives the sensors in the (copies,) masks `halved` the noise of half the bits."""

    @abstractmethod
    def step(self, estimate: Estimate, seen: Measurements, work: Workspace) -> Stage:
        """The stage that takes the estimate from step k to k + 1."""

    def covariance(self, estimate: Estimate) -> np.ndarray:
        n = self.shape[0]
        return estimate.covariance[:n, :n].transpose(2, 0, 1)

    def error(self, estimate: Estimate) -> np.ndarray:
        return estimate.error[: self.shape[0]].T

    def draw_error(self, estimate: Estimate, stream: np.ndarray) -> Stage:
        return stage(fill_normal, stream, self.error(estimate).T)

    def error_root(self, covariance: np.ndarray) -> np.ndarray:
        return square_root(covariance)

    def scale_error(self, estimate: Estimate, root: np.ndarray, copies: slice) -> None:
        error = self.error(estimate)[copies]
        error[...] = np.einsum("cab,cb->ca", root, error)

    def advance(
        self, estimate: Estimate, seen: Measurements, work: Workspace, result: StepResult
    ) -> list[Stage]:
        score = stage(_score, self.cost, self.plant.ceiling, estimate, seen.recovered, result)
        return [self.step(estimate, seen, work), score]


@kernel
def _score(
    cost: TraceCost,
    ceiling: float,
    estimate: Estimate,
    recovered: np.ndarray,
    result: StepResult,
    start: int,
    stop: int,
) -> None:
    """Record the step. Past the ceiling, hold P there and flag the episode."""
    P, error, trace, lanes = estimate.covariance, estimate.error, result.trace, span(start, stop)
    n = len(cost.weight)
    for j in lanes:
        result.steps[j] += 1
    for i in range(len(result.recovered)):
        for j in lanes:
            result.recovered[i, j] = recovered[j] >> i & 1
        for j in lanes:
            result.age[i, j] = (result.age[i, j] + 1) * (~recovered[j] >> i & 1)
    for j in lanes:
        trace[j] = result.squared_error[j] = 0.0
    for a in range(n):
        for j in lanes:
            trace[j] += P[a, a, j]
            result.squared_error[j] += error[a, j] * error[a, j]
    for j in lanes:
        if trace[j] > ceiling:
            shrink = ceiling / trace[j]
            for a in range(n):
                error[a, j] *= math.sqrt(shrink)
                for b in range(n):
                    P[a, b, j] *= shrink
            trace[j], result.diverged[j] = ceiling, True
            result.squared_error[j] *= shrink
    for j in lanes:
        result.cost[j] = cost.constant
    for a in range(n):
        for b in range(n):
            weight = cost.weight[a, b]
            if weight != 0:
                for j in lanes:
                    result.cost[j] += weight * P[a, b, j]
