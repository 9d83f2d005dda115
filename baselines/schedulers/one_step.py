"""The one-step optimiser that suits a network's size, for schedulers that bring their own costs."""

from collections.abc import Callable

import numpy as np

from baselines.optimiser.charges import Charges, buy_power
from baselines.optimiser.joint import all_configurations, count_starts, is_small, solve_globally
from baselines.optimiser.local import has_few_slots, search_locally
from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.slots.choose import any_operations, choose_with_charges, choose_with_power
from baselines.schedulers.equal_power import PerRelay
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import States

_GLOBAL_STARTS = 2000  # beyond this, local search stands in for the global one

Start = Callable[[], np.ndarray]  # (problems, relays) masks; called only if a local search needs them


class OneStep:
    """Chooses who transmits, the configuration and the powers, for a batch of problems."""

    def __init__(self, scenario: Scenario) -> None:
        self.net = net = network(scenario)
        self.is_global = is_small(net) and count_starts(net) <= _GLOBAL_STARTS
        if self.is_global:
            self.configurations = all_configurations(net, "planning")
        if not has_few_slots(net):
            self._first = PerRelay(scenario)

    def start(self, states: States) -> np.ndarray:
        """The (states, relays) masks that a local search starts from."""
        return self._first.schedule(states)[0]

    def spend(self, problem: Problem, start: Start, *, thorough: bool = True) -> Solution:
        """The least expected cost, where the power that a problem allows is free."""
        net = self.net
        if net.limits.slotted:
            return choose_with_power(net, problem, any_operations(net, len(problem.spend)))
        if self.is_global:
            return solve_globally(net, problem, self.configurations[None], thorough)
        return search_locally(net, problem, start())

    def buy(self, problem: Problem, charges: Charges, start: Start) -> Solution:
        """The least expected cost plus the charges. It heeds each node's limit, but not their total."""
        if self.net.limits.slotted:
            return choose_with_charges(self.net, problem, charges)
        return buy_power(self.net, problem, charges, start())
