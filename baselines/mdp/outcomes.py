"""The one-step optimiser, as the MDPs use it."""

import functools

import numpy as np

from baselines.optimiser.joint import all_configurations, solve_globally
from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.problem import build_problem
from baselines.optimiser.slots.choose import any_operations
from baselines.optimiser.slots.controlled import ControlledCrews, Solver
from baselines.optimiser.slots.search import all_crews, search_all
from baselines.optimiser.waterfalls import search_waterfalls
from relay_gym.expectation import decision_losses, exact_recovery
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.spending import Allowance


def best_outcomes(
    net: Network, known: Belief, table: np.ndarray, spend: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """(gains, sets): the chance of each recovered set under the best decision at each point of the gains.

    Args:
        net: a network that is small enough for the global search.
        known: the belief at each point.
        table: (sets,) or (gains, sets) positive costs that do not rise as more is recovered.
        spend: (gains,) the power to share out.
        peak: (transmitters,) the most that each may get.
    """
    count = len(spend)
    unused = np.zeros((count, net.states, net.states))
    allowance = Allowance(spend, np.tile(peak, (count, 1)), net.limits.slots)
    cost = np.broadcast_to(table / table.max(axis=-1, keepdims=True), (count, table.shape[-1]))
    problem = build_problem(known, unused, cost, allowance)
    solve: Solver = solve_globally
    if (known.scale == known.scale[0]).all() and landmarks(known.curves).smooth_table:
        # With one point of the gains, the misses of the quick search do not average out.
        solve = functools.partial(search_waterfalls, thorough=True)
    if net.limits.slotted:
        crews = ControlledCrews(net, problem, any_operations(net, count), solve=solve)
        configuration, power, _ = search_all(crews, all_crews(net, "optimal", "local-search"))
    else:
        configuration, power, _ = solve(net, problem, all_configurations(net, "optimal")[None])
    return exact_recovery(net, decision_losses(net, known, configuration, power), configuration)
