"""The paper's recipe for joint control, with SciPy's SLSQP in the place of Matlab's fmincon."""

import math

import numpy as np

from baselines.optimiser.descent import descent_space
from baselines.optimiser.joint import all_configurations
from baselines.optimiser.local import equal_power, trace_problem
from baselines.optimiser.objective import load_costs, mean_cost, set_amplitudes
from baselines.schedulers.base import Scheduler
from relay_gym.runtime.jit import Handle, entry
from relay_gym.scenario import Scenario
from relay_gym.state import States


@entry
def _context(parts: tuple) -> Handle:
    return Handle(parts)


@entry
def _objective(power: np.ndarray, context: Handle, s: int, configuration: np.ndarray) -> float:
    links, problem, d = context.content
    for t in range(len(power)):
        d.amplitude[t] = math.sqrt(max(power[t], 0.0))
    load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
    set_amplitudes(links, problem.belief, s, d.amplitude, d.losses)
    return mean_cost(links, configuration, d.losses, d.patterns)


class Fmincon(Scheduler):
    """One local solve from equal power for each configuration, the best kept.

    The solver has its default tolerances and differences its gradients, as fmincon does. Its
    objective is the compiled one of `joint`.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._configurations = all_configurations(self.net, "fmincon")

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        from scipy.optimize import minimize

        net, problem = self.net, trace_problem(self.scenario, states)
        context = _context((net.links, problem, descent_space(net)))
        power, chosen = equal_power(net, problem.spend), np.zeros(len(problem.spend), int)
        for s in np.flatnonzero(problem.spend > 0).tolist():
            spend, start, best = problem.spend[s], power[s].copy(), math.inf
            most = np.minimum(net.links.peak, spend)
            budget = {
                "type": "ineq",
                "fun": lambda u, total: total - u.sum(),
                "jac": lambda u, _: -np.ones(len(u)),
                "args": (spend,),
            }
            for index, configuration in enumerate(self._configurations):
                args = (context, s, configuration)
                found = minimize(
                    _objective, start, args, "SLSQP", bounds=[(0, u) for u in most], constraints=budget
                ).x
                found = np.clip(found, 0, most)
                found *= spend / max(found.sum(), spend)  # the solver may end just outside the budget
                if (value := _objective(found, *args)) < best:
                    best, chosen[s], power[s] = value, index, found
        return self._configurations[chosen], power
