"""Energy harvesting: each node has a battery of its own, which gains a fixed portion of the budget."""

import numpy as np

from relay_gym.model.spending.limits import Limits
from relay_gym.scenario import Scenario


class BatteryLimits(Limits):
    keeps, per_node, state_field = True, True, "battery_level"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.first = np.arange(len(scenario.nodes) + 1)
        self.portion = np.array(scenario.harvest_portions())
        self.capacity = np.array(scenario.battery_capacities())
