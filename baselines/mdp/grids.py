"""Linear interpolation, and grids of a scalar covariance."""

import sys
from collections.abc import Callable

import numpy as np

REACH = 1e6  # the top of a grid, over the steady P with no losses
RESTART = 1e-9  # chance of a return to the least P, over P's own pace; it makes an MDP unichain
SAFETY = 1.5  # on the change when a grid's cells are halved, which equals an error of first order
_WIDEST = 1e60  # ratio of a steady covariance to the process noise


def locate(grid: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each x, and how far across it x lies: below 0 or above 1 outside the grid."""
    cell = np.clip(np.searchsorted(grid, x, side="right") - 1, 0, len(grid) - 2)
    return cell, (x - grid[cell]) / (grid[cell + 1] - grid[cell])


def spread(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Linear interpolation as weights, (..., len(grid)). An x outside the grid counts as its end."""
    cell, across = locate(grid, np.clip(x, grid[0], grid[-1]))
    weights = np.zeros((*x.shape, len(grid)))
    np.put_along_axis(weights, cell[..., None], 1 - across[..., None], axis=-1)
    np.put_along_axis(weights, cell[..., None] + 1, across[..., None], axis=-1)
    return weights


def steady_covariance(step: Callable[[np.ndarray], np.ndarray], noise: float) -> float:
    """Where P' = step(P) settles, or inf. It is bracketed, as a slow plant would take too long to run.

    `step` is concave, takes an array, and never returns less than the process `noise`, which is above 0.
    """
    low, high = noise / 2, noise * _WIDEST
    for _ in range(10):
        tried = np.geomspace(low, high, 65)
        falls = step(tried) < tried
        if not falls.any():
            return np.inf if high > 2 * low else low
        first = max(int(falls.argmax()), 1)
        low, high = float(tried[first - 1]), float(tried[first])
    return low


def covariance_grid(low: float, high: float, count: int) -> np.ndarray:
    """Points that are densest near `low`, where a good policy keeps P."""
    return low * (high / low) ** (np.linspace(0, 1, count) ** 2)


def follow_law(grid: np.ndarray, law: np.ndarray, count: int) -> np.ndarray:
    """A grid with the same ends, and most of its points where `law` on the old grid puts P or its mean.

    Interpolation blurs P by a cell. A slow plant moves far less in a step, so its cells must be small.
    """
    mass = law / law.sum() + law * grid / (law @ grid)
    below = np.concatenate([[0], np.cumsum(mass[:-1] + mass[1:])])
    height = np.log(grid / grid[0])
    share = 0.6 * below / below[-1] + 0.4 * np.sqrt(height / height[-1])
    return np.unique(grid[0] * np.exp(np.interp(np.linspace(0, 1, count), share, height)))


def round_off_share(a: float, q: float, P: float) -> float:
    """The share of a mean near P that rounding may change, on the plant z' = a z + w with noise variance q.

    It matters only on a very slow plant, which remembers each step's error for long.
    """
    memory = 1 + 1 / (abs(a * a - 1) + q / P)  # in steps
    return 4 * sys.float_info.epsilon * memory
