"""Schedulers that also choose the powers, for the least expected cost in one step."""

import numpy as np

from baselines.optimiser.joint import all_configurations, solve_globally
from baselines.optimiser.local import control_power, one_step_problem, search_locally
from baselines.optimiser.problem import LEAST_SHARE, Problem
from baselines.optimiser.slots.choose import any_operations, choose_with_power
from baselines.optimiser.slots.controlled import ControlledCrews, Solver
from baselines.optimiser.slots.crew import ALL_HOLDERS, Operations
from baselines.optimiser.slots.search import all_crews, search_all
from baselines.schedulers.base import Scheduler
from baselines.schedulers.equal_power import AlwaysXor, EqualPower, NoRelay, PerRelay
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import States


def _thrifty_problem(scenario: Scenario, states: States) -> Problem:
    """The one-step problem, in which a holder whose links are all perfect spares its store."""
    net, problem = network(scenario), one_step_problem(scenario, states)
    if not (net.limits.slotted and net.limits.keeps):
        return problem
    fading = np.isfinite(problem.belief.scale) @ (net.links.sender[:, None] == np.arange(net.transmitters))
    return problem._replace(cap=np.where(fading, problem.cap, LEAST_SHARE * problem.most))


class Joint(Scheduler):
    """The best configuration, holders and powers together, from a search over them all with many starts."""

    method = "joint"
    solve: Solver = staticmethod(solve_globally)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.net.limits.slotted:
            self._crews = all_crews(self.net, self.method, "local-search or select-then-power")
        else:
            self._configurations = all_configurations(self.net, self.method)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, problem = self.net, _thrifty_problem(self.scenario, states)
        if not net.limits.slotted:
            return self.solve(net, problem, self._configurations[None])[:2]
        crews = ControlledCrews(net, problem, any_operations(net, len(states.gain)), solve=self.solve)
        return search_all(crews, self._crews)[:2]


class _ThenPower(Scheduler):
    """The `selector`'s configuration at equal power, and then `refine`. `seed` fixes any sampled expectation.

    With slots, power control also decides who gets no power, and the relays keep to the selector's rule.
    """

    selector: type[EqualPower] = PerRelay
    refine = staticmethod(control_power)

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self._first, self._seed = self.selector(scenario), seed

    def _operations(self, states: States) -> Operations:
        return self._first.operations(len(states.gain))

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, problem = self.net, _thrifty_problem(self.scenario, states)
        if net.limits.slotted:
            return choose_with_power(net, problem, self._operations(states), self._seed)[:2]
        return self.refine(net, problem, self._first.schedule(states)[0], self._seed)[:2]


class SelectThenPower(_ThenPower):
    """The per-relay choice at equal power, then power control."""

    def _operations(self, states: States) -> Operations:
        """A relay that got no slot chooses as if it and its sensors had one, in case it gets one now."""
        limits, chosen = self.net.limits, self._first.schedule(states)[0]
        allowed = limits.steady(states.level, states.budget)
        sharers = limits.slots if limits.stores == 1 else 1
        as_holder = np.minimum(allowed.cap, allowed.total[:, None] / sharers)
        return Operations(np.where(chosen, chosen, self._first.configure(states, as_holder)), ALL_HOLDERS)


class AlwaysXorPower(_ThenPower):
    """Every relay XORs all that it hears, with power control."""

    selector = AlwaysXor


class NoRelayPower(_ThenPower):
    """Silent relays, with power control among the sensors."""

    selector = NoRelay


class LocalSearch(_ThenPower):
    """From the per-relay choice, improve one relay at a time and the powers, in turn.

    With slots, it changes one holder at a time, or a sensor and its relay together.
    """

    refine = staticmethod(search_locally)
