"""No power: links are given by their chances of success, and a node's power only says whether it sends."""

import numpy as np

from relay_gym.errors import InputError
from relay_gym.model.spending.limits import Limits
from relay_gym.scenario import Scenario

_SLACK = 1e-6


class SendFlags(Limits):
    """A node has the power 1 or 0. The scenario's budget is enough for all to have 1."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.peak, self.slotted = np.ones(len(self.peak)), True

    def check(self, power: np.ndarray, level: np.ndarray) -> None:
        if (other := (power != 0) & (np.abs(power - 1) > _SLACK)).any():
            row, node = np.argwhere(other)[0]
            raise InputError(
                f"power[{node}] is {power[row, node]:.7g}, but with success there is no power; "
                "give 1 to a node that sends, and 0 to the others"
            )
        super().check(power, level)
