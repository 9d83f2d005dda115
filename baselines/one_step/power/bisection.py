"""Bisection on the Lagrange multiplier of a power budget, the outer loop of dual decomposition.

At a price p each node takes the power u that minimises cost(u) + p u. Their total falls as p rises.
"""

import math
from collections.abc import Callable
from typing import Any

from relay_gym.runtime.jit import inlined


@inlined
def bisect_price(
    demand: Callable[[Any, float], float], nodes: Any, budget: float, low: float, high: float, halvings: int
) -> tuple[float, float]:
    """Narrow a range of ln(price), so that the demand is above the budget at `low` and within it at `high`.

    `demand(nodes, price)` is a compiled function that returns the power that the nodes take in all.
    """
    for _ in range(halvings):
        middle = (low + high) / 2
        if demand(nodes, math.exp(middle)) > budget:
            low = middle
        else:
            high = middle
    return low, high
