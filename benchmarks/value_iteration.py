"""The long-run optimum of small scalar problems, by plain relative value iteration.

It shares no code with the package, so it can judge `optimal` and the bounds. Every allowed decision is
listed, P lies on a fine geometric grid, and stored energy comes in whole quanta.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import quad_vec
from scipy.special import ndtr

_SPLITS = 600  # of a budget between two sensors that may both transmit
_FADES = 2000  # points of each link's law, where the gateway knows the fades
_TOP = 1e7  # of the grid of P; values continue linearly above it


@dataclass(frozen=True)
class Case:
    """x' = a x + w with unit noise, and sensors that read x over links of their own."""

    a: float
    noises: tuple[float, ...]
    gains: tuple[float, ...]
    budget: float = 1.0
    bits: int = 6
    fading: str = "constant"  # or Rayleigh, with fades that are "known" or "unknown" to the gateway
    one_slot: bool = True
    bank: int = 0  # the capacity, in mean refills
    battery: int = 0  # the same, for each sensor's own battery
    bursts: bool = False  # whether a refill is twice its mean or nothing, by a fair coin

    def scenario(self) -> dict[str, Any]:
        """The same problem in the package's keys."""
        refill = {"refill": "bernoulli", "probability": 0.5} if self.bursts else {}
        channels = {"constant": {"fading": "constant"}, "known": {}, "unknown": {"knowledge": "statistics"}}
        harvest = self.budget / len(self.gains)
        return {
            "power_budget": self.budget,
            "process": {"A": self.a, "Q": 1},
            "sensors": [{"C": 1, "R": r, "gain": g} for r, g in zip(self.noises, self.gains, strict=True)],
            "link": {"bits": self.bits},
            "channel": channels[self.fading],
            "slots": 1 if self.one_slot else None,
            "bank": {"capacity": self.bank * self.budget, **refill} if self.bank else None,
            "battery": {"capacity": self.battery * harvest, **refill} if self.battery else None,
        }

    def success(self, snr: np.ndarray) -> np.ndarray:
        """A packet's chance at this SNR, or at this mean SNR if the fades are unknown."""
        if self.fading != "unknown":
            return ndtr(np.sqrt(snr)) ** self.bits
        return quad_vec(lambda x: 2 * x * np.exp(-x * x) * ndtr(x * np.sqrt(snr)) ** self.bits, 0, 7)[0]

    def chances(self, power: np.ndarray) -> np.ndarray:
        """(decisions, sets) chances of each set of arrivals, from (decisions, sensors) powers."""
        p = self.success(power * self.gains)
        if self.one_slot:
            p = p * (power > 0)
        return np.column_stack([np.where(got, p, 1 - p).prod(axis=1) for got in self.sets()])

    def sets(self) -> np.ndarray:
        return np.array(list(itertools.product([False, True], repeat=len(self.gains))))

    def next_variances(self, P: np.ndarray) -> np.ndarray:
        """(sets, len(P)). The quantiser adds noise in proportion to the variance of what it encodes."""
        signal = P if abs(self.a) >= 1 else np.full(len(P), 1 / (1 - self.a**2))
        share = 4 * self.bits * math.log(2) / (3 * 4**self.bits)
        information = np.array([1 / (r + share * (signal + r)) for r in self.noises])
        return self.a**2 / (1 / P + self.sets() @ information) + 1


def _grid(case: Case, points: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """A grid of P, the next P for each set and point in one flat array, and the matrix that interpolates."""
    top = _TOP if abs(case.a) >= 1 else 1 / (1 - case.a**2)
    grid = top ** (np.linspace(0, 1, points) ** 2)
    following = case.next_variances(grid).ravel()
    cell = np.clip(np.searchsorted(grid, following) - 1, 0, points - 2)
    across = (following - grid[cell]) / np.diff(grid)[cell]
    places = np.tile(np.arange(len(cell)), 2), np.append(cell, cell + 1)
    return grid, following, sparse.csr_array((np.append(1 - across, across), places), (len(cell), points))


def _relative_value_iteration(bellman: Callable[[np.ndarray], np.ndarray], size: np.ndarray) -> float:
    """`size` has the order of magnitude of each state's value."""
    value = np.zeros(size.shape)
    for _ in range(20_000):
        rise = bellman(value) - value
        mean = rise[0, 0]
        if np.abs((rise - mean) / size).max() < 1e-7 * mean:
            return float(mean)
        value += 0.8 * (rise - mean)  # a part of the step, as the best policy may be periodic
    raise ArithmeticError("value iteration does not converge")


def _iterate(case: Case, points: int, states: int, best: Callable[[np.ndarray], np.ndarray]) -> float:
    """`best` takes the (sets, points, states) costs of each outcome to those of the best decisions."""
    grid, following, onto_grid = _grid(case, points)
    return _relative_value_iteration(
        lambda value: best((following[:, None] + onto_grid @ value).reshape(-1, points, states)),
        np.tile(grid[:, None], states),
    )


def _without_a_store(case: Case) -> float:
    shares = np.eye(len(case.gains))
    if not case.one_slot:
        angle = np.linspace(0, np.pi / 2, _SPLITS + 1)
        shares = np.column_stack([np.cos(angle), np.sin(angle)]) ** 2
    chance = case.chances(case.budget * shares)
    return _iterate(case, 6000, 1, lambda cost: np.tensordot(chance, cost, 1).min(axis=0))


def _with_known_fades(case: Case) -> float:
    """Two sensors and one slot. Each link's law is cut into slices, which are narrow in the deep fades."""
    edges = np.linspace(0, 1, _FADES + 1) ** 2
    fade, weight = -np.log1p(-(edges[1:] + edges[:-1]) / 2), np.diff(edges)
    first, second = (case.success(case.budget * gain * fade) for gain in case.gains)
    first_or_more = np.maximum(first[:, None], first) @ weight  # E max(x, first), at each x in `first`
    ratio = np.geomspace(1e-3, 1e3, 6000)[:, None]
    # By the ratio of what the second packet is worth to what the first is: E max(ratio second, first).
    best = np.maximum(np.interp(ratio * second, first, first_or_more), ratio * second) @ weight

    def best_costs(cost: np.ndarray) -> np.ndarray:
        none, only_second, only_first, _ = cost
        worth = none - only_first
        return none - worth * np.interp((none - only_second) / worth, ratio[:, 0], best)

    return _iterate(case, 6000, 1, best_costs)


def _with_stores(case: Case, quanta: int) -> float:
    """A bank, or a battery for each sensor. A mean refill is so many quanta."""
    sensors = len(case.gains)
    stores, full = (sensors, case.battery * quanta) if case.battery else (1, case.bank * quanta)
    refills = (0, 2 * quanta) if case.bursts else (quanta,)
    refilled = [np.minimum(np.arange(full + 1) + each, full) for each in refills]
    spends = np.array(list(itertools.product(range(full + 1), repeat=sensors)))
    power = np.maximum(spends, 1e-12) * case.budget / (stores * quanta)  # next to nothing holds a slot
    if case.one_slot:
        alone = [(spends.sum(axis=1) == spends[:, i], np.arange(sensors) == i) for i in range(sensors)]
        power = np.vstack([power[rows] * sensor for rows, sensor in alone])
        spends = np.vstack([spends[rows] for rows, _ in alone])
    drawn = spends if case.battery else spends.sum(axis=1, keepdims=True)
    decisions = [each for each in zip(case.chances(power), drawn, strict=True) if each[1].max() <= full]

    def best_costs(cost: np.ndarray) -> np.ndarray:
        cost = cost.reshape(*cost.shape[:2], *(full + 1,) * stores)
        for axis in range(2, cost.ndim):
            cost = np.mean([cost.take(each, axis) for each in refilled], axis=0)
        cost = np.moveaxis(cost, (0, 1), (-2, -1)).copy()  # (leftovers, ..., sets, points)
        best = np.full((*cost.shape[:-2], cost.shape[-1]), np.inf)
        for chance, amounts in decisions:
            affording = best[tuple(slice(each, None) for each in amounts)]
            left = tuple(slice(full + 1 - each) for each in amounts)
            np.minimum(affording, chance @ cost[left], out=affording)
        return best.reshape(-1, best.shape[-1]).T

    states = (full + 1) ** stores
    return _iterate(case, max(30_000 // states, 400), states, best_costs)


def optimum(case: Case, quanta: int = 16) -> float:
    """The least long-run mean of P. With a store it is that of spends in `quanta` of a mean refill."""
    if case.battery == 1 and not case.bursts:  # it is full at every step, so it may as well be emptied
        return _with_stores(case, 1)
    if case.bank or case.battery:
        return _with_stores(case, quanta)
    return _with_known_fades(case) if case.fading == "known" else _without_a_store(case)


def optimum_of_two(first: Case, second: Case, points: int = 400) -> float:
    """The least mean of P1 + P2, for two plants with a sensor each, no store and one slot between them."""
    moves = []
    for case in (first, second):
        grid, _, onto_grid = _grid(case, points)
        p = case.success(np.array(case.budget * case.gains[0]))
        moves.append((grid, onto_grid[:points], (1 - p) * onto_grid[:points] + p * onto_grid[points:]))
    (P1, waits1, sends1), (P2, waits2, sends2) = moves
    cost = P1[:, None] + P2

    def bellman(value: np.ndarray) -> np.ndarray:
        return np.minimum(sends1 @ (cost + value) @ waits2.T, waits1 @ (cost + value) @ sends2.T)

    return _relative_value_iteration(bellman, cost)
