"""A bound by relaxation: all the batteries are merged into one bank, whose optimum is solved for.

A bank with the batteries' total capacity and total harvest always holds at least as much as they do
together, if it spends as they do. So it can copy any policy, and its optimum is a bound. Each node still
spends no more in a step than its own battery holds when full.

The optimum's grids may err either way, so its estimated error is subtracted.
"""

import numpy as np

from baselines.bounds.method import BoundMethod
from baselines.bounds.terms import Terms
from baselines.mdp import features
from baselines.mdp.optimum import assumptions, solve_optimum
from baselines.mdp.store import Store
from relay_gym.scenario import Scenario

_MOST_AMOUNTS = 256


def _merged(amounts: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same law with fewer amounts: neighbours become their mean. A steadier harvest is no worse."""
    scale = _MOST_AMOUNTS / (amounts.max() or 1.0)
    _, group = np.unique(np.round(amounts * scale), return_inverse=True)
    total = np.bincount(group, chances)
    return np.bincount(group, chances * amounts)[total > 0] / total[total > 0], total[total > 0]


def pool(batteries: tuple[Store, ...]) -> Store:
    """One store for several with independent refills. What would overflow an empty battery is left out."""
    amounts, chances = np.zeros(1), np.ones(1)
    for battery in batteries:
        sums = np.add.outer(amounts, np.minimum(battery.amounts, battery.capacity))
        amounts, chances = _merged(sums.ravel(), np.outer(chances, battery.chances).ravel())
    return Store(sum(battery.capacity for battery in batteries), amounts, chances)


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    """The pooled bank's optimum, less its error."""
    bank = pool(terms.batteries)
    if features.unmet(assumptions(bank), scenario):  # the limit on size depends on the bank
        return None
    optimum = solve_optimum(scenario, bank, terms.peak)
    return None if optimum is None else terms.weight.item() * (optimum.mean - optimum.error)


bound = BoundMethod(
    _compute,
    assumes=[*features.COVARIANCE_IS_THE_STATE, features.INDEPENDENT_HARVESTS],
    ignores=[features.SEPARATE_BATTERIES],
)
