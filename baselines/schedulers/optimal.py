"""The long-run optimum for a scalar plant: the one-step optimiser, with the optimal values as its costs."""

import functools

import numpy as np

from baselines.caching import timeless
from baselines.mdp.features import unmet
from baselines.mdp.optimum import Optimum, assumptions, solve_optimum
from baselines.mdp.store import Store
from baselines.schedulers.planner import Planner
from relay_gym.errors import UnsupportedError
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LARGEST_ERROR = 0.25  # as a share of the mean; beyond it the figure says too little to report


@functools.lru_cache(maxsize=8)
def _solve(scenario: Scenario) -> Optimum | None:
    return solve_optimum(scenario, Store.of(scenario), network(scenario).limits.peak)


class Optimal(Planner):
    """The policy with the least long-run mean cost, at the scenario's own budget.

    It is solved on first use; baselines/mdp/optimum.py has the method.
    """

    def __init__(self, scenario: Scenario) -> None:
        if network(scenario).limits.per_node:
            raise UnsupportedError(
                "optimal cannot follow a battery at each node; see baselines.lower_bound, and use power-price"
            )
        if reason := unmet(assumptions(Store.of(scenario)), scenario):
            raise UnsupportedError(f"optimal needs {reason}; see baselines.lower_bound")
        super().__init__(scenario)

    @functools.cached_property
    def _optimum(self) -> Optimum:
        optimum = _solve(timeless(self.scenario))
        if optimum is None or not optimum.error < _LARGEST_ERROR * optimum.mean:
            raise UnsupportedError(
                "the optimal mean does not settle as the grid grows, so it may be unbounded; "
                "raise power_budget"
            )
        return optimum

    @property
    def value(self) -> float:
        """The long-run mean of the scenario's cost."""
        return self.net.cost.weight.item() * self._optimum.mean + self.net.cost.constant

    @property
    def error(self) -> float:
        """An estimate of how far `value` may be off, from its grids and its sample of the gains."""
        return self.net.cost.weight.item() * self._optimum.error

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        variance = covariance[:, None, :, 0, 0]
        cost = self._optimum.at(variance, leftover)
        # Values count from the best that this step could leave. A slow plant's are huge beside their
        # differences, which the optimiser's relative tolerance would then miss.
        least = variance.min(axis=2, keepdims=True)
        relative = cost - self._optimum.at(least, states.level[:, :, None]) + least
        return self.net.cost.weight.item() * relative + self.net.cost.constant
