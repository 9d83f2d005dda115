"""What a policy does and how bad its worst steps are, tallied in constant memory."""

from collections.abc import Mapping

import numpy as np

from relay_gym import Scenario
from relay_gym.evaluation.playing import cost_of

OPERATIONS = ("silent", "forward", "XOR")
_PER_DECADE, _DECADES = 200, 60  # bins of the cost, about 1% wide


class Behaviour:
    """Call it with the `info` of each step."""

    edges = 10 ** (np.arange(_PER_DECADE * _DECADES + 1) / _PER_DECADE - _DECADES / 2)

    def __init__(self, scenario: Scenario) -> None:
        self.histogram = np.zeros(len(self.edges) - 1)
        self.operations = np.zeros(len(OPERATIONS))
        self._sensors, self._slotted = scenario.num_sensors, scenario.slots is not None
        self.power = np.zeros(scenario.num_sensors + scenario.num_relays)

    def __call__(self, info: Mapping[str, np.ndarray]) -> None:
        np.add.at(self.histogram, np.searchsorted(self.edges[1:-1], cost_of(info)), 1)
        inputs = np.minimum(np.bitwise_count(info["configuration"]), 2)
        if self._slotted:  # a relay without a slot is silent, whatever it was told
            inputs = inputs * (info["power"][:, self._sensors :] > 0)
        np.add.at(self.operations, inputs, 1)
        self.power += info["power"].sum(axis=0)

    def tail(self) -> np.ndarray:
        """The share of steps with a cost above each bin's lower edge."""
        return self.histogram[::-1].cumsum()[::-1] / self.histogram.sum()

    def quantile(self, level: float) -> float:
        index = np.searchsorted(self.histogram.cumsum(), level * self.histogram.sum())
        return float(np.sqrt(self.edges[index] * self.edges[index + 1]))
