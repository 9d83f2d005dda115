"""A bank: one store for all nodes, which keeps what they do not spend."""

import numpy as np

from relay_gym.model.spending.limits import Limits
from relay_gym.scenario import Scenario


class BankLimits(Limits):
    keeps, state_field = True, "bank_level"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert scenario.bank
        self.capacity = np.array([scenario.bank.capacity])
