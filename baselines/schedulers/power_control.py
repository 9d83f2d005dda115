"""Schedulers that also choose the powers, for the least expected Tr P' in one step."""

import numpy as np

from baselines.optimiser.joint import all_configurations, solve_globally
from baselines.optimiser.local import control_power, one_step_problem, search_locally
from baselines.schedulers.base import Scheduler
from baselines.schedulers.equal_power import AlwaysXor, NoRelay, PerRelay
from relay_gym.scenario import Scenario
from relay_gym.state import States


class Joint(Scheduler):
    """The best configuration and powers together, from a search over all configurations and many starts."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._configurations = all_configurations(self.net, "joint")

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return solve_globally(self.net, one_step_problem(self.scenario, states), self._configurations[None])[
            :2
        ]


class SelectThenPower(Scheduler):
    """The per-relay choice at equal power, then power control. `seed` fixes any sampled expectation."""

    selector: type[Scheduler] = PerRelay
    refine = staticmethod(control_power)

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self._first, self._seed = self.selector(scenario), seed

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        configuration, _ = self._first.schedule(states)
        return self.refine(self.net, one_step_problem(self.scenario, states), configuration, self._seed)[:2]


class AlwaysXorPower(SelectThenPower):
    """Every relay XORs all that it hears, with power control."""

    selector = AlwaysXor


class NoRelayPower(SelectThenPower):
    """Silent relays, with power control among the sensors."""

    selector = NoRelay


class LocalSearch(SelectThenPower):
    """From the per-relay choice, improve one relay at a time and the powers, in turn."""

    refine = staticmethod(search_locally)
