"""What a kind of estimator answers. `relay_gym.model.relaying.base` says how an outcome is written."""

from abc import ABC, abstractmethod

import numpy as np

from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.kalman import Estimate, Measurements, Workspace
from relay_gym.model.plant import Plant
from relay_gym.runtime.jit import Stage

MAX_HALVED_SENSORS = 31  # with more, an outcome has no room to say which came at half the bits


class Estimator(ABC):
    def __init__(self, plant: Plant, cost: TraceCost) -> None:
        self.plant, self.cost = plant, cost

    @abstractmethod
    def allocate(self, copies: int) -> tuple[Estimate, Measurements, Workspace]:
        """The arrays that the stages work on."""

    @abstractmethod
    def sense(self, estimate: Estimate, seen: Measurements, stream: np.ndarray) -> Stage:
        """The stage that draws a step's noise, before anything is received."""

    @abstractmethod
    def coarsen(self, estimate: Estimate, seen: Measurements, halved: np.ndarray, work: Workspace) -> Stage:
        """The stage that gives the sensors in the (copies,) masks `halved` the noise of half the bits."""

    @abstractmethod
    def step(self, estimate: Estimate, seen: Measurements, work: Workspace) -> Stage:
        """The stage that takes the estimate from step k to k + 1."""

    @abstractmethod
    def look_ahead(self, prior: np.ndarray, outcomes: np.ndarray, as_cost: bool) -> np.ndarray:
        """P' after each of (1 or states, K) outcomes: (states, K, n, n), or as its (states, K) costs."""

    @abstractmethod
    def lossless_covariance(self) -> np.ndarray:
        """The steady P when every sensor is recovered. In the long run no policy has a smaller P."""

    @abstractmethod
    def steady_covariance(self, rates: np.ndarray) -> np.ndarray | None:
        """About where P rests if sensor i is recovered in a share rates[i] of the steps; None if nowhere."""
