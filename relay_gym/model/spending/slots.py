"""Slots: only so many nodes have a power above 0 in a step, and the others deliver nothing.

Slots combine with any kind of store.
"""

import numpy as np

from relay_gym.runtime.jit import kernel, span


@kernel
def give_slots(slots: int, weight: np.ndarray, largest: np.ndarray, start: int, stop: int) -> None:
    """Keep the `slots` largest weights, the first nodes' in a tie. A winner is marked by its sign."""
    lanes = span(start, stop)
    for _ in range(slots):
        for j in lanes:
            largest[j] = 0.0
        for t in range(len(weight)):
            for j in lanes:
                largest[j] = max(largest[j], weight[t, j])
        for t in range(len(weight)):
            for j in lanes:
                wins = weight[t, j] == largest[j]
                weight[t, j] = -weight[t, j] if wins else weight[t, j]
                largest[j] = np.inf if wins else largest[j]
    for t in range(len(weight)):
        for j in lanes:
            weight[t, j] = max(-weight[t, j], 0.0)


@kernel
def need_slots(sender: np.ndarray, power: np.ndarray, arrived: np.ndarray, start: int, stop: int) -> None:
    """Take back all that arrived from nodes without power."""
    for link in range(len(sender)):
        for j in span(start, stop):
            arrived[link, j] &= power[sender[link], j] > 0
