"""How bad a policy's worst steps are: a histogram of their costs, in constant memory."""

from collections.abc import Mapping

import numpy as np

from relay_gym.evaluation.playing import cost_of

_PER_DECADE, _DECADES = 200, 60  # bins of the cost, about 1% wide


class Tail:
    """Call it with the `info` of each step."""

    edges = 10 ** (np.arange(_PER_DECADE * _DECADES + 1) / _PER_DECADE - _DECADES / 2)

    def __init__(self) -> None:
        self.histogram = np.zeros(len(self.edges) - 1)

    def __call__(self, info: Mapping[str, np.ndarray]) -> None:
        np.add.at(self.histogram, np.searchsorted(self.edges[1:-1], cost_of(info)), 1)

    def share_above(self) -> np.ndarray:
        """The share of steps with a cost above each bin's lower edge."""
        return self.histogram[::-1].cumsum()[::-1] / self.histogram.sum()

    def quantile(self, level: float) -> float:
        index = np.searchsorted(self.histogram.cumsum(), level * self.histogram.sum())
        return float(np.sqrt(self.edges[index] * self.edges[index + 1]))
