"""What a kind of estimator answers. `relay_gym.model.relaying.base` says how an outcome is written."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.kalman import Estimate, Measurements, Workspace
from relay_gym.runtime.jit import Stage
from relay_gym.scenario import Scenario

MAX_HALVED_SENSORS = 31  # with more, an outcome has no room to say which came at half the bits


class StepResult(NamedTuple):
    trace: np.ndarray  # (copies,) Tr P_{k+1}
    cost: np.ndarray  # (copies,)
    squared_error: np.ndarray  # (copies,)
    recovered: np.ndarray  # (sensors, copies) bool
    age: np.ndarray  # (sensors, copies) steps since each sensor was last recovered
    diverged: np.ndarray  # (copies,) whether Tr P has met the ceiling in this episode
    steps: np.ndarray  # (copies,) taken in this episode


class Estimator(ABC):
    by_age: bool  # whether each sensor has a plant of its own, whose covariance follows from its age
    shape: tuple[int, ...]  # of one covariance P
    cost: TraceCost
    highest_cost: float  # of any P that the ceiling allows

    @classmethod
    @abstractmethod
    def of(cls, scenario: Scenario) -> Self:
        """The estimator of a scenario's plants."""

    @abstractmethod
    def allocate(self, copies: int) -> tuple[Estimate, Measurements, Workspace]:
        """The arrays that the stages work on."""

    @abstractmethod
    def covariance(self, estimate: Estimate) -> np.ndarray:
        """A (copies, *shape) view of P."""

    @abstractmethod
    def error(self, estimate: Estimate) -> np.ndarray:
        """A (copies, *shape[:-1]) view of the true error, whose covariance is P."""

    @abstractmethod
    def draw_error(self, estimate: Estimate, stream: np.ndarray) -> Stage:
        """The stage that makes the true error standard normal."""

    @abstractmethod
    def error_root(self, covariance: np.ndarray) -> np.ndarray:
        """What `scale_error` needs for each of (..., *shape) covariances, in the same shape."""

    @abstractmethod
    def scale_error(self, estimate: Estimate, root: np.ndarray, copies: slice) -> None:
        """After `draw_error`, give these copies' errors the covariances with these `error_root`s."""

    @abstractmethod
    def sense(self, estimate: Estimate, seen: Measurements, stream: np.ndarray) -> Stage:
        """The stage that draws a step's noise, before anything is received."""

    @abstractmethod
    def advance(
        self, estimate: Estimate, seen: Measurements, work: Workspace, result: StepResult
    ) -> list[Stage]:
        """The stages that take the estimate from step k to k + 1, and record the step.

        What was recovered is in the masks `seen.recovered`; or `by_age`, in `result.recovered`, which has
        room for any number of sensors.
        """

    @abstractmethod
    def look_ahead(self, prior: np.ndarray, outcomes: np.ndarray, as_cost: bool) -> np.ndarray:
        """P' after each of (1 or states, K) outcomes: (states, K, *shape), or as its (states, K) costs."""

    @abstractmethod
    def lossless_covariance(self) -> np.ndarray:
        """The steady P when every sensor is recovered. In the long run no policy has a smaller P."""

    @abstractmethod
    def steady_covariance(self, rates: np.ndarray) -> np.ndarray | None:
        """About where P rests if sensor i is recovered in a share rates[i] of the steps; None if nowhere."""
