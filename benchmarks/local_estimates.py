"""Local estimates on random plants, against SciPy; and how a step grows with the plants and channels."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_are

from benchmarks.measure import Row, seconds
from relay_gym import generate_plants
from relay_gym.model.estimators.local_filter import steady_filter
from relay_gym.model.network import network
from relay_gym.scenario.generate import BURSTY
from relay_gym.scenario.plants import OwnPlant

_COPIES = 256


def local_filters() -> Iterator[Row]:
    """SciPy solves each plant in units near 1, and the package in units up to a million times apart."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(500):
        n, p = rng.integers(1, 6), rng.integers(1, 4)
        A, C, Q_root = rng.normal(size=(n, n)), rng.normal(size=(p, n)), rng.normal(size=(n, n))
        A *= rng.choice([0.3, 0.99, 1, 1.001, 1.3, 3]) / np.abs(np.linalg.eigvals(A)).max()
        R_root = rng.normal(size=(p, p - rng.integers(2)))  # half of them are singular
        Q, R = Q_root @ Q_root.T * 10 ** rng.uniform(-4, 4), R_root @ R_root.T
        T, U = np.diag(10 ** rng.uniform(-3, 3, n)), np.diag(10 ** rng.uniform(-3, 3, p))
        back = np.linalg.inv(T)
        rescaled = OwnPlant(T @ A @ back, T @ Q @ T, U @ C @ back, U @ R @ U, np.eye(len(A)))
        found = A @ back @ steady_filter(rescaled, "plant").covariance @ back @ A.T + Q
        expected = solve_discrete_are(A.T, C.T, Q, R)
        errors.append(np.abs(found - expected).max() / np.abs(expected).max())
    measured = f"median {np.median(errors):.0e}, worst {max(errors):.0e} of {len(errors)} plants"
    yield Row("the local filter's steady covariance against SciPy's", measured, "1e-6", max(errors) < 1e-6)


def _stepping(plants: int, channels: int, mode: str) -> tuple[Callable[[], Any], float]:
    """A step of many copies of a bursty network, and the bytes that each copy takes."""
    scenario = generate_plants(plants, channels, **BURSTY)
    network(scenario)
    tracemalloc.start()
    envs = gym.make_vec("RelayKF-v0", _COPIES, scenario=scenario, action_mode=mode)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    action = envs.action_space.sample()
    envs.step(action)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return lambda: envs.step(action), held / _COPIES


def growth_with_links() -> Iterator[Row]:
    sizes = [(10, 5), (20, 10), (40, 20), (80, 40)]
    for mode in ("configuration", "flat"):
        _stepping(*sizes[0], mode)  # compiles, which would count as memory
        steps, memory = zip(*(_stepping(*size, mode) for size in sizes), strict=True)
        links = np.prod(sizes, axis=1)
        for what, each, unit in (
            ("time", 1e9 * np.array(seconds(*steps, rounds=15)) / _COPIES / links, "ns"),
            ("memory", np.array(memory) / links, "bytes"),
        ):
            yield Row(
                f"{what} of a {mode} step for each link and copy, at {', '.join(map(str, links))} links",
                f"{', '.join(f'{value:.0f}' for value in each)} {unit}",
                "no more at 800 links than at 50",
                each[2] <= each[0],
            )


BENCHMARKS = [local_filters, growth_with_links]
