"""Random plants of six kinds, each with a row of C for every sensor.

Unstable ones grow slowly, so that a good scheduler's cost has light tails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MOST_STATES = 16  # but for independent plants, which have a state for each sensor


@dataclass(frozen=True)
class RandomPlant:
    A: np.ndarray  # (n, n)
    Q: np.ndarray  # (n, n)
    C: np.ndarray  # (sensors, n)


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int = 1) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _state_count(rng: np.random.Generator, sensors: int, least: int = 1) -> int:
    return int(rng.integers(least, max(least, min(sensors, MOST_STATES)) + 1))


def _with_radius(A: np.ndarray, radius: float) -> np.ndarray:
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def _sparse_readings(rng: np.random.Generator, sensors: int, n: int) -> np.ndarray:
    """The sensors take the states in turn, and about half of them also read a second one."""
    C = np.eye(n)[np.arange(sensors) % n]
    second = rng.uniform(-0.7, 0.7, sensors) * (rng.random(sensors) < 0.5)
    C[np.arange(sensors), rng.integers(n, size=sensors)] += second
    return C


def stable(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """A field that diffuses around a ring of cells. A sensor reads between two neighbours."""
    n = _state_count(rng, sensors)
    cells, leak = np.eye(n), rng.uniform(0, 0.25)
    A = (1 - 2 * leak) * cells + leak * (np.roll(cells, 1, axis=0) + np.roll(cells, -1, axis=0))
    cell, part = np.divmod(n * (np.arange(sensors) + rng.random(sensors)) / sensors, 1)
    C = (1 - part[:, None]) * cells[cell.astype(int)] + part[:, None] * cells[(cell.astype(int) + 1) % n]
    return RandomPlant(rng.uniform(0.7, 0.98) * A, cells, C)


def unstable(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """Weakly coupled states, whose fastest mode grows by 1% to 10% a step."""
    n = _state_count(rng, sensors)
    A = np.diag(rng.uniform(0.8, 1, n)) + rng.normal(0, 0.08 / np.sqrt(n), (n, n))
    Q = np.diag(log_uniform(rng, 0.3, 3, n))
    return RandomPlant(_with_radius(A, rng.uniform(1.01, 1.1)), Q, _sparse_readings(rng, sensors, n))


def oscillating(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """Lightly damped rotations, a pair of states each."""
    n = _state_count(rng, sensors, least=2) // 2 * 2
    A = np.zeros((n, n))
    for first in range(0, n, 2):
        angle, radius = rng.uniform(0.2, 2.5), rng.uniform(0.85, 0.99)
        cos, sin = radius * np.cos(angle), radius * np.sin(angle)
        A[first : first + 2, first : first + 2] = [[cos, -sin], [sin, cos]]
    return RandomPlant(A, np.diag(log_uniform(rng, 0.3, 3, n)), _sparse_readings(rng, sensors, n))


def coupled(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """Dense A, Q and C. There may be more states than sensors."""
    n = _state_count(rng, sensors + 2, least=2)
    mixing = rng.normal(size=(n, n)) / np.sqrt(n)
    A = _with_radius(rng.normal(size=(n, n)) + rng.uniform(0, 2 * np.sqrt(n)) * np.eye(n), 1.0)
    C = rng.normal(size=(sensors, n)) / np.sqrt(n)
    return RandomPlant(rng.uniform(0.8, 0.98) * A, mixing @ mixing.T + 0.1 * np.eye(n), C)


def independent(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """A scalar plant for each sensor, stable or not."""
    A, Q = np.diag(rng.uniform(0.7, 1.05, sensors)), np.diag(log_uniform(rng, 0.1, 10, sensors))
    return RandomPlant(A, Q, np.eye(sensors))


def ill_scaled(rng: np.random.Generator, sensors: int) -> RandomPlant:
    """Another kind, with its states in units up to 1000 times apart, and all far from 1."""
    plant = (stable, oscillating, coupled)[rng.integers(3)](rng, sensors)
    unit = log_uniform(rng, 1e-3, 1e3) * log_uniform(rng, 0.03, 30, len(plant.A))
    return RandomPlant(plant.A * unit[:, None] / unit, plant.Q * np.outer(unit, unit), plant.C / unit)


PLANTS: dict[str, Callable[[np.random.Generator, int], RandomPlant]] = {
    "stable": stable,
    "unstable": unstable,
    "oscillating": oscillating,
    "coupled": coupled,
    "independent": independent,
    "ill-scaled": ill_scaled,
}
