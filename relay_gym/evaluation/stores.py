"""Whether the counted steps were paid for by their own harvest.

In the long run a bank or battery holds as much after the counted steps as before them, on average. A policy
that saves in the warm-up, or empties the stores at the end, scores a mean that it could not keep up.
"""

import math

import numpy as np

from relay_gym.evaluation.playing import ByEpisode, Step, whole_days
from relay_gym.scenario import Scenario

_STANDARD_ERRORS = 4.0  # by which the mean fall of the level must exceed 0
_NEGLIGIBLE = 0.002  # as a share of the energy spent
_FEWEST_EPISODES = 3  # with fewer, the same fall in all of them is too often chance


class Levels:
    """Follows what all stores hold together, in a group of episodes, at one time of day."""

    def __init__(self, scenario: Scenario, episodes: int) -> None:
        self._day = whole_days(scenario, 1)
        self._before = self._latest = np.full(episodes, scenario.power_budget)  # as an episode starts
        self._sum, self._squares = np.zeros((2, episodes))
        self._count = 0

    def add(self, step: Step) -> None:
        if step.number == -1:
            self._before = step.level.sum(axis=1)
        elif step.number >= 0 and (step.number + 1) % self._day == 0:
            self._latest = step.level.sum(axis=1)
            self._sum += self._latest
            self._squares += self._latest**2
            self._count += 1

    def totals(self) -> ByEpisode:
        return {
            "level_fall": self._before - self._latest,
            "mean_level": self._sum / self._count,
            "mean_squared_level": self._squares / self._count,
        }


def are_drained(totals: ByEpisode) -> bool:
    """Whether the level fell over the counted steps by more than chance, given the totals of `Levels`.

    A few episodes can show the same fall by chance. So its variance is taken as no less than that of the
    difference between two independent levels.
    """
    fall = totals["level_fall"]
    if len(fall) < _FEWEST_EPISODES:
        return False
    level_variance = totals["mean_squared_level"].mean() - totals["mean_level"].mean() ** 2
    standard_error = math.sqrt(max(fall.var(ddof=1), 2 * level_variance) / len(fall))
    return bool(fall.mean() > max(_STANDARD_ERRORS * standard_error, _NEGLIGIBLE * totals["power"].mean()))
