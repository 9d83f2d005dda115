"""Schedulers that also choose the powers, for the least expected cost in one step."""

import numpy as np

from baselines.mdp import features
from baselines.one_step.problem import MINIMUM_SHARE, SCHEDULED_INPUTS, WHOLE_MASK, Request, myopic_problem
from baselines.one_step.solve import choose_method, solve
from baselines.schedulers.base import Scheduler
from baselines.schedulers.equal_power import AlwaysXor, PerRelay
from relay_gym.scenario import Scenario
from relay_gym.state import States


class _PowerControl(Scheduler):
    """Solves the paper's problem as its `request` says."""

    request: Request
    assumes: tuple[features.Feature, ...] = features.POWER, features.NO_CHANNELS

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        choose_method(self.net, self.request)

    def request_for(self, states: States) -> Request:
        return self.request

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, problem = self.net, myopic_problem(self.scenario, states)
        if net.limits.slotted and net.limits.keeps:  # a node whose links are all perfect spares its store
            sends = net.links.sender[:, None] == np.arange(net.transmitters)
            fades = np.isfinite(problem.belief.scale) @ sends
            problem = problem._replace(cap=np.where(fades, problem.cap, MINIMUM_SHARE * problem.most))
        return solve(net, problem, self.request_for(states))[:2]


class Joint(_PowerControl):
    """The best configuration, scheduled set and powers together, from a search with many starts."""

    request = Request("joint", "global")
    assumes = (features.INDEPENDENT_LOSSES,)
    instead = "local-search, which takes the losses as independent"


class Fmincon(_PowerControl):
    """The paper's recipe: one local solve from equal power for each configuration and scheduled set."""

    request = Request("fmincon", "global", starts="equal")


class _Local(_PowerControl):
    """`seed` fixes any sampled expectation. With slots, power control also decides who is scheduled."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self.request = self.request._replace(seed=seed)


class LocalSearch(_Local):
    """From the per-relay choice, improve one relay at a time and the powers, in turn.

    With slots, it changes one scheduled node at a time, or a sensor and its relay together.
    """

    request = Request("local-search", "local")
    assumes = (features.NO_CHANNELS,)


class SelectThenPower(_Local):
    """The per-relay choice at equal power, then power control."""

    request = Request("select-then-power", "local", rule=SCHEDULED_INPUTS)
    assumes = (*_Local.assumes, features.ONE_HOP)

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario, seed)
        self._per_relay = PerRelay(scenario)

    def request_for(self, states: States) -> Request:
        """A relay that got no slot chooses as if it and its sensors had one, in case it gets one now."""
        limits, chosen = self.net.limits, self._per_relay.schedule(states)[0]
        if not chosen.all():
            allowed = limits.steady(states.level, states.budget)
            sharers = limits.slots if limits.stores == 1 else 1
            if_scheduled = np.minimum(allowed.cap, allowed.total[:, None] / sharers)
            chosen = np.where(chosen, chosen, self._per_relay.configure(states, if_scheduled))
        return self.request._replace(masks=lambda: chosen)


class AlwaysXorPower(_Local):
    """Every relay XORs all that it hears, with power control."""

    request = Request("always-xor-power", "local", rule=SCHEDULED_INPUTS)
    assumes = (features.POWER, *AlwaysXor.assumes)


class NoRelayPower(_Local):
    """Silent relays, with power control among the sensors."""

    request = Request("no-relay-power", "local", rule=WHOLE_MASK)

    def request_for(self, states: States) -> Request:
        return self.request._replace(masks=lambda: np.zeros((len(states.gain), self.net.relays), np.int64))
