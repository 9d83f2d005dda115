"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import baselines
from relay_gym import Decision, Scenario, State, expected_covariance


class Row(NamedTuple):
    work: str
    measured: str
    target: str = ""
    met: bool = True


def seconds(*works: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median time of each, after a first call that compiles. They take turns, and so share the noise."""
    times = np.zeros((rounds + 1, len(works)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        works[index]()
        times[turn, index] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def typical_states(scenario: Scenario, count: int) -> State:
    """States as the per-relay rule meets them, once the covariance has settled."""
    envs: Any = gym.make_vec("RelayKF-v0", count, scenario=scenario)
    envs.reset(seed=0)
    policy = baselines.make("per-relay", scenario)
    for _ in range(10):
        envs.step(policy.decide(envs.state))
    return envs.state


def value(scenario: Scenario, states: State, decision: Decision, **sampling: int) -> np.ndarray:
    return np.trace(expected_covariance(scenario, states, decision, **sampling), axis1=-2, axis2=-1)
