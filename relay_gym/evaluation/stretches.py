"""Intervals on a replayed log, by batch means over its stretches.

All episodes replay the one log, so more of them only give that log's own mean more exactly. How far another
log of the same links would differ shows in how the cost differs between stretches of this one. Each counted
step is assigned to the row that it replayed, and the variance is the cluster-robust one over stretches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relay_gym.evaluation.playing import Step, cost_of
from relay_gym.fading.replay import correlation_time
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_MOST_BINS = 4096  # of consecutive rows
_CORRELATION_TIMES = 8  # in a stretch, so that neighbouring stretches are nearly independent
_FEWEST_STRETCHES, _MOST_STRETCHES = 3, 20


@dataclass(frozen=True, eq=False)
class Stretches:
    """Where in a log the error of a mean arises. The arrays have an entry for each bin of rows."""

    residuals: np.ndarray  # the bin's costs less the mean, summed, over the number of all counted steps
    shares: np.ndarray  # of the counted steps
    count: int  # how many independent stretches the log holds; 0 if too few for an interval

    def half_width(self, level: float) -> float:
        """Of Student's t interval. Stretches that were replayed unevenly count as fewer."""
        from scipy.special import stdtrit

        if not self.count:
            return math.inf
        edges = np.arange(self.count) * len(self.shares) // self.count
        effective = 1 / np.square(np.add.reduceat(self.shares, edges)).sum()
        freedom = max(effective - 1, 1)
        variance = np.square(np.add.reduceat(self.residuals, edges)).sum() * effective / freedom
        return float(stdtrit(freedom, (1 + level) / 2) * math.sqrt(variance))


def weighted_sum(parts: Sequence[Stretches | None], weights: Sequence[float]) -> Stretches | None:
    """The stretches of a weighted sum of means on one log; None unless all of them have stretches."""
    if len(found := [part for part in parts if part]) < len(parts):
        return None
    residuals = np.dot(weights, [part.residuals for part in found])
    shares = np.mean([part.shares for part in found], axis=0)
    return Stretches(residuals, shares, min(part.count for part in found))


class CostByRow:
    """Adds up the counted steps' costs by the part of the log that they replayed."""

    def __init__(self, scenario: Scenario) -> None:
        self._law = network(scenario).fading.law
        self._rows = self._law.period
        self._costs, self._steps = np.zeros((2, min(self._rows, _MOST_BINS)))

    def add(self, step: Step, episodes: int) -> None:
        """The step of a group's first `episodes`."""
        bins = step.row[:episodes] * len(self._steps) // self._rows
        np.add.at(self._costs, bins, cost_of(step.info)[:episodes])
        np.add.at(self._steps, bins, 1.0)

    def stretches(self) -> Stretches:
        bins, steps = len(self._steps), self._steps.sum()
        residuals = (self._costs - self._steps * self._costs.sum() / steps) / steps
        # The filter and the stores can remember for longer than the links do.
        memory = max(self._law.coherence_time * bins / self._rows, correlation_time(residuals[:, None]))
        count = min(int(bins / (_CORRELATION_TIMES * memory)), _MOST_STRETCHES)
        return Stretches(residuals, self._steps / steps, count if count >= _FEWEST_STRETCHES else 0)
