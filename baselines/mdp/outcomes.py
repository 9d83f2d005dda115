"""The one-step optimiser, as the MDPs use it."""

import numpy as np

from baselines.one_step.problem import CostTable, Request, build_problem
from baselines.one_step.solve import solve
from relay_gym.expectation import outcome_probabilities
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of
from relay_gym.model.spending.limits import Allowance


def ordered_outcomes(net: Network) -> np.ndarray:
    """All that a step can have. Nothing arrives in the first, and every measurement whole in the last."""
    listed, everything = relaying_of(net).outcome_list(net), 2**net.sensors - 1
    return np.append(listed[listed != everything], everything)


def best_outcomes(
    net: Network, known: Belief, table: np.ndarray, spend: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """(gains, outcomes): the chances of the `ordered_outcomes` under the best decision at each point.

    Args:
        net: a network that is small enough for the global search.
        known: the belief at each point.
        table: (outcomes,) or (gains, outcomes) positive costs that do not rise as more is recovered.
        spend: (gains,) the power to share out.
        peak: (transmitters,) the most that each may get.
    """
    count, place = len(spend), ordered_outcomes(net).argsort()
    unused = np.zeros((count, *net.estimator.shape))
    allowance = Allowance(spend, np.tile(peak, (count, 1)), net.limits.slots)
    cost = np.broadcast_to(table / table.max(axis=-1, keepdims=True), (count, table.shape[-1]))
    problem = build_problem(known, unused, CostTable(cost[:, place]), allowance)
    constant = (known.scale == known.scale[0]).all()  # then the misses of a search do not average out
    configuration, power, _ = solve(
        net, problem, Request("optimal", "global", starts="dense" if constant else "all")
    )
    return outcome_probabilities(net, known, configuration, power).take(place.argsort(), axis=1)
