"""The paper's recipe for joint control, with SciPy's SLSQP in the place of Matlab's fmincon."""

import math

import numpy as np

from baselines.optimiser.descent import descent_space
from baselines.optimiser.joint import all_configurations
from baselines.optimiser.local import equal_power, one_step_problem
from baselines.optimiser.objective import cost_at, load_costs
from baselines.schedulers.base import Scheduler
from relay_gym.runtime.jit import Handle, entry
from relay_gym.scenario import Scenario
from relay_gym.state import States


@entry
def _context(parts: tuple) -> Handle:
    return Handle(parts)


@entry
def _objective(shares: np.ndarray, context: Handle, s: int, configuration: np.ndarray, unit: float) -> float:
    """The expected Tr P' over `unit`, when each transmitter has this share of the spend."""
    links, problem, d = context.content
    for t in range(len(shares)):
        d.amplitude[t] = math.sqrt(max(shares[t], 0.0) * problem.spend[s])
    load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
    return cost_at(links, problem.belief, s, configuration, d.amplitude, d.losses, d.patterns) / unit


_BUDGET = {
    "type": "ineq",
    "fun": lambda shares: 1 - shares.sum(),
    "jac": lambda shares: -np.ones(len(shares)),
}


class Fmincon(Scheduler):
    """One local solve from equal power for each configuration, the best kept.

    The solver has its default tolerances and differences its gradients, as fmincon does. Those are
    absolute, so it sees powers as shares of the spend, and costs over that of its start. Its objective
    is the compiled one of `joint`.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._configurations = all_configurations(self.net, "fmincon")

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        from scipy.optimize import minimize

        net, problem = self.net, one_step_problem(self.scenario, states)
        context = _context((net.links, problem, descent_space(net)))
        power, chosen = equal_power(net, states), np.zeros(len(problem.spend), int)
        for s in np.flatnonzero(problem.spend > 0).tolist():
            spend, best = problem.spend[s], math.inf
            start, most = power[s] / spend, np.minimum(problem.cap[s] / spend, 1)
            bounds = [(0, share) for share in most]
            for index, configuration in enumerate(self._configurations):
                where = context, s, configuration
                unit = _objective(start, *where, 1.0) or 1.0
                found = minimize(
                    _objective, start, (*where, unit), "SLSQP", bounds=bounds, constraints=_BUDGET
                ).x
                found = np.clip(found, 0, most)
                found /= max(found.sum(), 1)  # the solver may end just outside the budget
                if (value := _objective(found, *where, 1.0)) < best:
                    best, chosen[s], power[s] = value, index, found * spend
        return self._configurations[chosen], power
