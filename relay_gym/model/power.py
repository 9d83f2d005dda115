"""Where power comes from, and how it is shared out."""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.draws import exponential, uniform
from relay_gym.runtime.jit import compiled, entry, kernel, span
from relay_gym.scenario import Scenario

NO_BANK, CONSTANT, EXPONENTIAL, BERNOULLI = range(4)


class Supply(NamedTuple):
    refill: int
    capacity: float
    probability: float  # of a Bernoulli harvest


def build_supply(scenario: Scenario) -> Supply:
    if scenario.bank is None:
        return Supply(NO_BANK, math.inf, 1.0)
    refill = {"constant": CONSTANT, "exponential": EXPONENTIAL, "bernoulli": BERNOULLI}[scenario.bank.refill]
    return Supply(refill, scenario.bank.capacity, scenario.bank.probability)


def refill_law(supply: Supply, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """The amounts that `settle` adds and their probabilities; a continuous law as 256 equal slices."""
    if supply.refill == BERNOULLI:
        return np.array([0, budget / supply.probability]), np.array(
            [1 - supply.probability, supply.probability]
        )
    if supply.refill == EXPONENTIAL:
        above = np.linspace(1, 0, 257)
        tail_mean = above * (1 - np.log(np.maximum(above, 1e-300)))
        return -256 * budget * np.diff(tail_mean), np.full(256, 1 / 256)
    return np.array([budget]), np.ones(1)


@kernel
def settle(
    supply: Supply,
    budget: np.ndarray,
    power: np.ndarray,
    level: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """level <- min(capacity, level - spent + refill)."""
    lanes = span(start, stop)
    for t in range(len(power)):
        for j in lanes:
            level[j] -= power[t, j]
    for j in lanes:
        refill = budget[j]
        if supply.refill == EXPONENTIAL:
            refill *= exponential(stream, j)
        elif supply.refill == BERNOULLI:
            refill *= (uniform(stream, j) < supply.probability) / supply.probability
        level[j] = min(supply.capacity, max(level[j], 0.0) + refill)


@compiled
def share(power: np.ndarray, total: float, peak: np.ndarray) -> None:
    """Scale weights, in place, to sum to `total`. What a node's peak cuts off goes to the others."""
    factor = 0.0
    for _ in range(len(power) + 1):
        spare, weight = total, 0.0
        for t in range(len(power)):
            if factor * power[t] >= peak[t]:
                spare -= peak[t]
            else:
                weight += power[t]
        if weight <= 1e-200 or spare / weight <= factor:
            break
        factor = spare / weight
    for t in range(len(power)):
        power[t] = min(factor * power[t], peak[t])


@entry
def shared(weights: np.ndarray, total: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """`share` for (states, transmitters) weights."""
    power = weights.copy()
    for s in range(len(power)):
        share(power[s], total[s], peak)
    return power
