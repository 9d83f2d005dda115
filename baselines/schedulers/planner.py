"""One-step lookahead: `solve`, with the value of what the step leaves as its cost.

store                how much to spend
none                 all that is allowed
a bank               a grid and then halved steps (`best_total`), with a one-step problem at each point
up to 5 batteries    a direct search over all their spends (`best_powers`). Each point is valued as it
                     stands, so the value may couple the batteries and P' in any way
more batteries       the value is probed at 9 spends of each alone, and taken for that of P' plus a
                     penalty for each
"""

import functools
from abc import abstractmethod

import numpy as np

from baselines.one_step.general.search import best_at
from baselines.one_step.penalty import PROBES, Penalty
from baselines.one_step.power.direct_search import Effort, best_powers, best_total
from baselines.one_step.problem import CostTable, Problem, Request, Solution, Starts, build_problem
from baselines.one_step.size import count_slots, has_few_packets, has_few_starts
from baselines.one_step.solve import choose_method, solve
from baselines.schedulers.base import Scheduler
from baselines.schedulers.cost_fits import CostFit, choose_fit
from baselines.schedulers.equal_power import PerRelay
from relay_gym.errors import UnsupportedError
from relay_gym.expectation import ROUTINE_EXACT_PACKETS
from relay_gym.model.knowledge import belief
from relay_gym.scenario import Scenario
from relay_gym.state import States

_FEW_BATTERIES, _EFFORT = 5, Effort(points=256, starts=2, halvings=np.arange(1, 6))
_REQUEST = Request("planning", "quick")


class Planner(Scheduler):
    """Minimises the expected `cost` over who transmits, the configuration and the powers.

    With a bank or batteries that includes how much to spend. Without, it spends all that is allowed.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        net = self.net
        if net.channels and not net.estimator.by_age:
            raise UnsupportedError('planning on channels needs sends = "estimate" in [link]; use joint')
        is_assignment = net.estimator.by_age and not net.relays
        if not (net.has_power or count_slots(net) or has_few_packets(net) or is_assignment):
            raise UnsupportedError(
                f"planning with success and no slots takes at most {ROUTINE_EXACT_PACKETS} transmitters; "
                "use per-relay"
            )
        self._few_batteries = net.transmitters <= _FEW_BATTERIES and has_few_starts(net) and not net.channels
        is_priced = net.limits.stores > 1 and not self._few_batteries
        choose_method(net, _REQUEST._replace(power="priced") if is_priced else _REQUEST)

    @abstractmethod
    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """The cost of ending the step with P' and `leftover` in the stores, the step's own cost included.

        Args:
            states: the batch being decided.
            covariance: (states, outcomes, n, n) the P' to value; with local estimates,
                (states, outcomes, plants, n, n).
            leftover: (states, spends, stores) what each spend under study leaves, before the refill.

        Returns:
            (states, spends, outcomes) costs, which should not fall as P' grows.
        """

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return self.plan(states)[:2]

    def plan(self, states: States) -> Solution:
        """The decisions for a batch of states, and their expected costs as (states, 1)."""
        net, fit = self.net, choose_fit(self.net, states.covariance)
        known, allowed = belief(self.scenario, states.gain), net.limits.allowed(states.level)
        no_cost = CostTable(np.empty((len(states.gain), 0)))
        unvalued = build_problem(known, states.covariance, no_cost, allowed)
        if net.limits.stores == 1:
            found = self._plan_total(states, fit, unvalued)
        elif self._few_batteries:
            found = self._plan_powers(states, fit, unvalued)
        else:
            found = self._plan_with_penalty(states, fit, unvalued)
        return found._replace(value=found.value[:, None])

    def _start(self, states: States) -> np.ndarray:
        """The (states, relays) masks that a local search starts from."""
        return PerRelay(self.scenario).schedule(states)[0]

    def _values(self, states: States, covariance: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """`cost` after drawing (states, spends, stores) from the stores."""
        value = self.cost(states, covariance, np.maximum(states.level[:, None] - drawn, 0))
        return np.broadcast_to(value, (*drawn.shape[:2], covariance.shape[1]))

    def _valued(
        self, states: States, fit: CostFit, unvalued: Problem, drawn: np.ndarray
    ) -> tuple[Problem, np.ndarray | float]:
        """A problem for each state and each of its (states, spends, stores) draws, and a constant to add."""
        rows = np.repeat(np.arange(len(drawn)), drawn.shape[1])
        value = self._values(states, fit.covariance, drawn)
        cost, constant = fit.costs(value.reshape(len(rows), value.shape[2]), rows)
        return unvalued.take(rows)._replace(cost=cost), constant

    def _plan_total(self, states: States, fit: CostFit, unvalued: Problem) -> Solution:
        """With one store, which `solve` shares out."""
        net = self.net
        start = functools.cache(lambda: self._start(states))

        def solve_for(spend: np.ndarray, starts: Starts) -> Solution:
            """One problem for each of the (states, spends) amounts."""
            problem, constant = self._valued(states, fit, unvalued, spend[:, :, None])
            request = _REQUEST._replace(starts=starts, masks=lambda: start().repeat(spend.shape[1], axis=0))
            found = solve(net, problem._replace(spend=spend.flatten()), request)
            return found._replace(value=found.value + constant)

        spend = np.minimum(unvalued.spend, unvalued.cap.sum(axis=1))[:, None]
        if net.limits.keeps:
            spend = best_total(
                net, unvalued, lambda tried: solve_for(tried, "best").value.reshape(tried.shape)
            )
        return solve_for(spend, "all")

    def _plan_powers(self, states: States, fit: CostFit, unvalued: Problem) -> Solution:
        """With a few batteries, whose spends are the powers. Each try is valued as it stands."""

        def best(power: np.ndarray) -> Solution:
            """For each of (states, spends, transmitters) powers, in one flat batch."""
            problem, _ = self._valued(states, fit, unvalued, power)
            return best_at(self.net, problem, power.reshape(-1, power.shape[2]))

        def value(power: np.ndarray) -> np.ndarray:
            return best(power).value.reshape(power.shape[:2])

        return best(best_powers(self.net, unvalued, value, _EFFORT)[:, None])

    def _plan_with_penalty(self, states: States, fit: CostFit, unvalued: Problem) -> Solution:
        """With many batteries: take the cost for that of P' plus a penalty for each one's spend."""
        most, (count, size) = unvalued.most, unvalued.cap.shape
        alone = PROBES[1:, None, None] * np.eye(size)  # (probes, nodes, stores) shares
        drawn = most[:, None] * np.vstack([np.zeros(size), *alone])
        value = self._values(states, fit.covariance[:, :1], drawn)[:, :, 0]
        rise = (value[:, 1:] - value[:, :1]).reshape(count, len(alone), size)
        penalty = Penalty(most, np.hstack([np.zeros((count, 1, size)), rise]))

        problem, constant = self._valued(states, fit, unvalued, drawn[:, :1])
        request = _REQUEST._replace(power="priced", penalty=penalty, masks=lambda: self._start(states))
        found = solve(self.net, problem, request)
        return found._replace(value=found.value + constant)
