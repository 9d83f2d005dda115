"""A bound from solving the whole problem on two lattices. It applies to two or three small batteries.

Holding P at the top of its grid lowers the mean, and so does interpolating values that are concave in P.
The grids of levels and spends raise it, by an error that falls at least in proportion to their cells. The
second lattice halves every cell, so the error left is at most the change, and more than that is subtracted.

That reasoning needs cells no larger than about a refill, and a gentle reception curve, which has no
threshold for a grid of spends to miss.
"""

import numpy as np

from baselines.bounds.terms import Terms
from baselines.gains import known_gains
from baselines.long_run.grids import covariance_grid
from baselines.long_run.lattice import Lattice
from baselines.long_run.optimum import SAFETY, covariance_range, obstacle
from baselines.optimiser.landmarks import landmarks
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_CELLS = {2: 24, 3: 8}  # of each battery on the second lattice, by the number of batteries
_WIDEST_CELL = 1.5  # in mean refills
_COVARIANCES, _REACH = 16, 1e3  # the grid of P, and its top over its foot


def bound(scenario: Scenario, terms: Terms) -> float | None:
    """The finer lattice's optimum, less its error; None where it does not apply or does not converge."""
    cells = _CELLS.get(len(terms.batteries))
    if cells is None or terms.solar or obstacle(scenario, terms.batteries[0]):
        return None
    if any(each.capacity > _WIDEST_CELL * cells * each.mean_refill for each in terms.batteries):
        return None
    low, high = covariance_range(network(scenario))
    if np.isinf(low) or landmarks(belief(scenario, known_gains(scenario, 2, seed=0)).curves).steep:
        return None
    grid = covariance_grid(low, min(high, _REACH * low), _COVARIANCES)

    coarse = Lattice(scenario, terms.batteries, terms.peak, grid, cells // 2)
    if (first := coarse.optimise(np.zeros(coarse.shape))) is None:
        return None
    fine = Lattice(scenario, terms.batteries, terms.peak, grid, cells)
    if (second := fine.optimise(fine.carried_over(coarse, first[1]))) is None:
        return None
    error = SAFETY * abs(second[0] - first[0]) + fine.sampling_error(*second)
    return terms.weight.item() * (second[0] - error)
