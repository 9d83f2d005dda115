"""The paper's recipe for power control, with SciPy's SLSQP in the place of Matlab's fmincon.

The solver has its default tolerances and differences its gradients, as fmincon does. Those are absolute, so
it sees powers as shares of the spend, and costs over that of its start.
"""

import math

import numpy as np

from baselines.one_step.descent.bfgs import descent_space
from baselines.one_step.descent.objective import Case, EventTables, cost_at, load_candidate
from baselines.one_step.problem import Problem, Solution
from relay_gym.model.links import Links
from relay_gym.model.spending.limits import shared
from relay_gym.runtime.jit import Handle, entry


@entry
def _context(parts: tuple) -> Handle:
    return Handle(parts)


@entry
def _objective(shares: np.ndarray, context: Handle, s: int, configuration: np.ndarray, unit: float) -> float:
    """The expected cost over `unit`, when each transmitter has this share of the spend."""
    links, tables, problem, d = context.content
    for t in range(len(shares)):
        d.amplitude[t] = math.sqrt(max(shares[t], 0.0) * problem.spend[s])
    events = load_candidate(links, tables, configuration, problem.cost.table[s], d.losses, d.patterns)
    case = Case(links, problem.belief, s, events, problem.spend[s], problem.cap[s])
    return cost_at(case, d.amplitude, d.losses, d.patterns) / unit


_BUDGET = {
    "type": "ineq",
    "fun": lambda shares: 1 - shares.sum(),
    "jac": lambda shares: -np.ones(len(shares)),
}


def from_equal_power(links: Links, problem: Problem, candidates: np.ndarray, tables: EventTables) -> Solution:
    """One run of the solver from equal power for each of the `candidates[0]`, the best kept."""
    from scipy.optimize import minimize

    context, count = _context((links, tables, problem, descent_space(links, tables))), len(problem.spend)
    equal = shared(np.ones(problem.cap.shape), problem.spend, problem.cap)
    best = Solution(np.repeat(candidates[0, :1], count, axis=0), equal, np.full(count, math.inf))
    for s in np.flatnonzero(problem.spend > 0).tolist():
        spend = problem.spend[s]
        start, most = equal[s] / spend, np.minimum(problem.cap[s] / spend, 1)
        bounds = [(0, share) for share in most]
        for configuration in candidates[0]:
            where = context, s, configuration
            unit = _objective(start, *where, 1.0) or 1.0
            found = minimize(_objective, start, (*where, unit), "SLSQP", bounds=bounds, constraints=_BUDGET).x
            found = np.clip(found, 0, most)
            found /= max(found.sum(), 1)  # the solver may end just outside the budget
            if (value := _objective(found, *where, 1.0)) < best.value[s]:
                best.configuration[s], best.power[s], best.value[s] = configuration, found * spend, value
    return best
