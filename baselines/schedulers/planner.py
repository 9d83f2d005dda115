"""Planning ahead with the one-step optimiser: its cost table is the value of what the step leaves."""

import functools
from abc import abstractmethod

import numpy as np

from baselines.optimiser.charges import PROBES, Charges
from baselines.optimiser.problem import Problem, Solution, build_problem
from baselines.schedulers.base import Scheduler
from baselines.schedulers.one_step import OneStep
from baselines.schedulers.outcomes import Outcomes, list_outcomes
from baselines.schedulers.spends import MAX_BATTERIES, best_powers, best_total
from relay_gym.expectation import decision_losses, exact_recovery
from relay_gym.model.knowledge import belief
from relay_gym.scenario import Scenario
from relay_gym.state import States


class Planner(Scheduler):
    """Minimises the expected `cost` over who transmits, the configuration and the powers.

    With a bank or batteries that includes how much to spend. Without, it spends all that is allowed.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._one_step = OneStep(scenario)

    @abstractmethod
    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """The cost of ending the step with P' and `leftover` in the stores, the step's own cost included.

        Args:
            states: the batch being decided.
            covariance: (states, outcomes, n, n) the values of P' to price.
            leftover: (states, spends, stores) what each spend under study leaves, before the refill.

        Returns:
            (states, spends, outcomes) costs, which should not fall as P' grows.
        """

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return self.plan(states)[:2]

    def plan(self, states: States) -> Solution:
        """The decisions for a batch of states, and their expected costs as (states, 1).

        1. List the outcomes to price: P' for each recovered set or, where those are too many, a few
           points that give the cost's slope.
        2. For a given spend, `cost` prices them, and the one-step optimiser takes that as its table.
        3. Search for the best spend: one amount from a bank, or one from each of a few batteries. Many
           batteries each get a curve of charges instead, which the optimiser weighs itself.
        """
        net, outcomes = self.net, list_outcomes(self.net, states.covariance)
        known, allowed = belief(self.scenario, states.gain), net.limits.allowed(states.level)
        unpriced = build_problem(known, states.covariance, np.empty((len(states.gain), 0)), allowed)
        if net.limits.stores == 1:
            found = self._plan_total(states, outcomes, unpriced)
        elif self._one_step.is_global and net.transmitters <= MAX_BATTERIES:
            found = self._plan_powers(states, outcomes, unpriced)
        else:
            found = self._plan_with_charges(states, outcomes, unpriced)
        return found._replace(value=found.value[:, None])

    def _prices(self, states: States, covariance: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """`cost` after drawing (states, spends, stores) from the stores."""
        price = self.cost(states, covariance, np.maximum(states.level[:, None] - drawn, 0))
        return np.broadcast_to(price, (*drawn.shape[:2], covariance.shape[1]))

    def _priced(
        self, states: States, outcomes: Outcomes, unpriced: Problem, drawn: np.ndarray
    ) -> tuple[Problem, np.ndarray | float]:
        """A problem for each state and each of its (states, spends, stores) draws, and a constant to add."""
        rows = np.repeat(np.arange(len(drawn)), drawn.shape[1])
        price = self._prices(states, outcomes.covariance, drawn)
        cost, constant = outcomes.costs(price.reshape(len(rows), price.shape[2]), rows)
        return unpriced.take(rows)._replace(cost=np.require(cost, float, ["C", "W"])), constant

    def _plan_total(self, states: States, outcomes: Outcomes, unpriced: Problem) -> Solution:
        """With one store, which the optimiser shares out."""
        net = self.net
        start = functools.cache(lambda: self._one_step.start(states))

        def solve(spend: np.ndarray, *, thorough: bool) -> Solution:
            """One problem for each of the (states, spends) amounts."""
            problem, constant = self._priced(states, outcomes, unpriced, spend[:, :, None])
            problem = problem._replace(spend=spend.flatten())
            found = self._one_step.spend(
                problem, lambda: np.repeat(start(), spend.shape[1], axis=0), thorough=thorough
            )
            return found._replace(value=found.value + constant)

        spend = np.minimum(unpriced.spend, unpriced.cap.sum(axis=1))[:, None]
        if net.limits.keeps:
            spend = best_total(
                net, unpriced, lambda tried: solve(tried, thorough=False).value.reshape(tried.shape)
            )
        return solve(spend, thorough=True)

    def _plan_powers(self, states: States, outcomes: Outcomes, unpriced: Problem) -> Solution:
        """With a few batteries, whose spends are the powers. Each try is priced as it stands."""
        net, configurations = self.net, self._one_step.configurations

        def values(power: np.ndarray) -> np.ndarray:
            """(configurations, states, spends) expected costs of (states, spends, transmitters) powers."""
            problem, _ = self._priced(states, outcomes, unpriced, power)
            flat, result = np.ascontiguousarray(power.reshape(-1, net.transmitters)), []
            for configuration in configurations:
                masks = np.tile(configuration, (len(flat), 1))
                chance = exact_recovery(net, decision_losses(net, problem.belief, masks, flat), masks)
                result.append(np.einsum("ps,ps->p", chance, problem.cost))
            return np.reshape(result, (len(result), *power.shape[:2]))

        power = best_powers(net, unpriced, lambda tried: values(tried).min(axis=0))
        value = values(power[:, None])[:, :, 0]
        return Solution(configurations[value.argmin(axis=0)], power, value.min(axis=0))

    def _plan_with_charges(self, states: States, outcomes: Outcomes, unpriced: Problem) -> Solution:
        """With many batteries: take the cost for that of P' plus a charge for each one's spend."""
        most, (count, size) = unpriced.most, unpriced.cap.shape
        alone = PROBES[1:, None, None] * np.eye(size)  # (probes, nodes, stores) shares
        drawn = most[:, None] * np.vstack([np.zeros(size), *alone])
        price = self._prices(states, outcomes.covariance[:, :1], drawn)[:, :, 0]
        charge = (price[:, 1:] - price[:, :1]).reshape(count, len(alone), size)
        charges = Charges(most, np.hstack([np.zeros((count, 1, size)), charge]))

        problem, constant = self._priced(states, outcomes, unpriced, drawn[:, :1])
        found = self._one_step.buy(problem, charges, lambda: self._one_step.start(states))
        return found._replace(value=found.value + constant)
