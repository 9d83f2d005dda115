"""The one-step optimiser, as the MDPs use it."""

import numpy as np

from baselines.one_step.problem import CostTable, Request, build_problem
from baselines.one_step.solve import solve
from relay_gym.expectation import decision_losses
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.relaying.xor import exact_recovery
from relay_gym.model.spending.limits import Allowance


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
    problem = build_problem(known, unused, CostTable(cost), allowance)
    constant = (known.scale == known.scale[0]).all()  # then the misses of a search do not average out
    configuration, power, _ = solve(
        net, problem, Request("optimal", "global", starts="dense" if constant else "all")
    )
    return exact_recovery(net, decision_losses(net, known, configuration, power), configuration)
