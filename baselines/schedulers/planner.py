"""Planning ahead with the one-step optimiser: its cost table is the value of what the step leaves."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from baselines.optimiser.joint import all_configurations, count_starts, is_small, solve_globally
from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.local import is_exact, search_locally
from baselines.optimiser.problem import Solution, build_problem
from baselines.schedulers.base import Scheduler
from baselines.schedulers.equal_power import PerRelay
from relay_gym.expectation import next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.plant import square_root
from relay_gym.scenario import Scenario
from relay_gym.state import States

_GLOBAL_STARTS = 2000  # beyond this, local search stands in for the global one
# The steps of the grid of spends, and how often they are halved around the best. Under a steep curve the
# cost is a sawtooth in the spend, with a tooth for each link that it affords.
_GENTLE_GRID, _STEEP_GRID = (6, 3), (20, 5)
_PROBE = 0.01  # the nudge that finds a cost's slope, over the mean variance of a state


class Planner(Scheduler):
    """Minimises the expected `cost` over configuration, powers and, with a bank, how much to spend."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._global = is_small(self.net) and count_starts(self.net) <= _GLOBAL_STARTS
        if self._global:
            self._configurations = all_configurations(self.net, "planning")[None]
        else:
            self._first = PerRelay(scenario)

    @abstractmethod
    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        """The cost of ending the step with P' and `leftover` in the bank, Tr P' included.

        Args:
            states: the batch being decided.
            covariance: (states, outcomes, n, n) the values of P' to price.
            leftover: (states, spends) what each spend under study leaves in the bank, before the refill.

        Returns:
            (states, spends, outcomes) costs, which should not fall as P' grows.
        """

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return self.plan(states)[:2]

    def plan(self, states: States) -> Solution:
        """The decisions for a batch of states, and their expected costs as (states, 1).

        1. List the outcomes to price: P' for each recovered set or, where those are too many, P and
           a few points around it, which give the cost's slope.
        2. For a given spend, `cost` prices them, and the one-step optimiser takes that as its table.
        3. Without a bank, spend all that is allowed. With one, search for the best spend.
        """
        exact = is_exact(self.net)
        outcomes = next_covariances(self.net, states.covariance) if exact else _probes(states.covariance)
        known = belief(self.scenario, states.gain)
        allowed = self.net.limits.allowed(states.level)
        start = None if self._global else self._first.schedule(states)[0]

        def solve(spend: np.ndarray, *, thorough: bool) -> Solution:
            """One problem for each of the (states, spends) amounts."""
            rows = np.repeat(np.arange(len(spend)), spend.shape[1])
            cost = self.cost(states, outcomes, states.level.sum(axis=1, keepdims=True) - spend).reshape(
                len(rows), -1
            )
            cost, offset = (cost, 0.0) if exact else _linearise(cost, states.covariance[rows])
            problem = build_problem(
                known.take(rows),
                states.covariance[rows],
                cost,
                allowed.take(rows)._replace(total=spend.flatten()),
            )
            if start is None:
                found = solve_globally(self.net, problem, self._configurations, thorough)
            else:
                found = search_locally(self.net, problem, start[rows])
            return found._replace(value=(found.value + offset).reshape(spend.shape))

        most = np.minimum(allowed.total, allowed.cap.sum(axis=1))[:, None]
        if self.scenario.bank is None:
            return solve(most, thorough=True)
        grid = _STEEP_GRID if landmarks(known.curves).steep else _GENTLE_GRID
        spend = _best_spend(lambda spends: solve(spends, thorough=False).value, most, *grid)
        return solve(spend, thorough=True)


def _best_spend(
    value: Callable[[np.ndarray], np.ndarray], most: np.ndarray, steps: int, halvings: int
) -> np.ndarray:
    """The (states, 1) spends up to `most` with the least `value`, which takes and returns (states, spends).

    The search is on a grid that is even in amplitude, whose step is then halved around the best point.
    """
    tried = np.tile(np.linspace(0, 1, steps + 1), (len(most), 1))
    values = value(most * tried**2)

    def best() -> np.ndarray:
        return np.take_along_axis(tried, values.argmin(axis=1)[:, None], axis=1)

    for halving in range(1, halvings + 1):
        near = np.clip(best() + np.array([-1, 1]) / (steps * 2**halving), 0, 1)
        tried, values = np.hstack([tried, near]), np.hstack([values, value(most * near**2)])
    return most * best() ** 2


def _probe_size(covariance: np.ndarray) -> np.ndarray:
    return _PROBE * np.trace(covariance, axis1=1, axis2=2) / covariance.shape[1] + 1e-100


def _probes(covariance: np.ndarray) -> np.ndarray:
    """P, and P nudged along (e_a + e_b)(e_a + e_b)' for each a <= b, which keeps it a covariance."""
    n = covariance.shape[1]
    a, b = np.triu_indices(n)
    axes = np.vstack([np.zeros(n), np.eye(n)[a] + np.eye(n)[b]])
    return (
        covariance[:, None]
        + _probe_size(covariance)[:, None, None, None] * axes[:, :, None] * axes[:, None, :]
    )


def _linearise(cost: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W >= 0 and c with cost(P') close to Tr(W P') + c, from the costs at `_probes`."""
    a, b = np.triu_indices(covariance.shape[1])
    along = np.zeros(covariance.shape)
    along[:, a, b] = along[:, b, a] = (cost[:, 1:] - cost[:, :1]) / _probe_size(covariance)[:, None]
    diagonal = np.diagonal(along, axis1=1, axis2=2) / 4
    root = square_root((along - diagonal[:, :, None] - diagonal[:, None, :]) / 2)
    weight = root @ root
    return weight.reshape(len(cost), -1), cost[:, 0] - (weight * covariance).sum(axis=(1, 2))
