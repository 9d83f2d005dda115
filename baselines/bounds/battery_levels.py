"""A bound by dynamic programming on the whole problem, less the error of its grids.

Holding P at the top of its grid lowers the mean, and so does interpolating values that are concave in P.
The grids of levels and spends raise it, by an error that falls at least in proportion to their cells. The
second grid halves every cell, so the error left is at most the change, and more than that is subtracted.

That reasoning needs cells no larger than about a refill, and a gentle reception curve, which has no
threshold for a grid of spends to miss.
"""

import numpy as np

from baselines.bounds.method import BoundMethod
from baselines.bounds.terms import Terms
from baselines.gains import known_gains
from baselines.mdp import features
from baselines.mdp.battery_mdp import BatteryMDP
from baselines.mdp.grids import SAFETY, covariance_grid
from baselines.mdp.optimum import assumptions, covariance_range
from baselines.mdp.store import Store
from baselines.one_step.power.breakpoints import is_steep
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_CELLS = {2: 24, 3: 8}  # of each battery on the second grid, by the number of batteries
_WIDEST_CELL = 1.5  # in mean refills
_COVARIANCES, _REACH = 16, 1e3  # the grid of P, and its top over its foot


def _has_small_batteries(scenario: Scenario) -> bool:
    batteries = Store.batteries(scenario)
    widest = _WIDEST_CELL * _CELLS.get(len(batteries), 0)
    return widest > 0 and all(each.capacity <= widest * each.mean_refill for each in batteries)


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    """The optimum on the finer grid, less its error; None if the curve is steep or it does not converge."""
    if features.unmet(assumptions(terms.batteries[0]), scenario):
        return None
    cells = _CELLS[len(terms.batteries)]
    low, high = covariance_range(network(scenario))
    if np.isinf(low) or is_steep(belief(scenario, known_gains(scenario, 2, seed=0)).curves):
        return None
    grid = covariance_grid(low, min(high, _REACH * low), _COVARIANCES)

    coarse = BatteryMDP(scenario, terms.batteries, terms.peak, grid, cells // 2)
    if (first := coarse.optimise(np.zeros(coarse.shape))) is None:
        return None
    fine = BatteryMDP(scenario, terms.batteries, terms.peak, grid, cells)
    if (second := fine.optimise(fine.carried_over(coarse, first[1]))) is None:
        return None
    error = SAFETY * abs(second[0] - first[0]) + fine.sampling_error(*second)
    return terms.weight.item() * (second[0] - error)


bound = BoundMethod(
    _compute,
    assumes=[
        *features.COVARIANCE_IS_THE_STATE,
        features.ONE_HOP,
        features.ONE_HOP_XOR,
        features.INDEPENDENT_HARVESTS,
        features.Feature("two or three small batteries", _has_small_batteries),
    ],
    ignores=[],
)
