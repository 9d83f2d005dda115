"""The baselines for plants that share channels: gaps to the bound, speed, and a check by value iteration."""

import functools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import linear_sum_assignment

import baselines
import relay_gym
from benchmarks.age_iteration import least_mean, random_case
from benchmarks.measure import Row, seconds
from relay_gym import Scenario
from relay_gym.scenario.generate import BURSTY

_TARGETS = {"channels": 0.05, "bursty": 0.12}
_POLICIES = "index", "joint", "max-error"


def _gaps(scenario: Scenario, names: tuple[str, ...], episodes: int) -> list[float]:
    """Each policy's mean over the lower bound, less 1."""
    bound = baselines.lower_bound(scenario)
    results = (relay_gym.evaluate(baselines.make(name, scenario), scenario, episodes) for name in names)
    return [result.mean / bound - 1 for result in results]


def presets() -> Iterator[Row]:
    for preset, target in _TARGETS.items():
        scenario, names = Scenario.load(preset), (*_POLICIES, "max-age", "round-robin", "random")
        yield Row(f"`{preset}`: the lower bound", f"{baselines.lower_bound(scenario):.2f}")
        for name, gap in zip(names, _gaps(scenario, names, 400), strict=True):
            goal = (f"at most {target:.0%}", gap <= target) if name == "index" else ()
            yield Row(f"`{preset}`: `{name}` above the bound", f"{gap:.1%}", *goal)


def suite() -> Iterator[Row]:
    networks = list(relay_gym.suite("channels"))
    for words, is_bursty in ("drawn afresh", False), ("that last", True):
        gaps = np.array(
            [_gaps(each, _POLICIES, 50) for each in networks if ("bursty" in each.name) == is_bursty]
        )
        for name, own in zip(_POLICIES, gaps.T, strict=True):
            measured = f"median {np.median(own):.1%}, from {own.min():.1%} to {own.max():.1%}"
            yield Row(f"{len(own)} networks with levels {words}: `{name}` above the bound", measured)


def speed() -> Iterator[Row]:
    """A decision in a batch of 1,024, against SciPy's solver on the same matrices."""
    scenario = relay_gym.generate_plants(40, 20, **BURSTY)
    index = baselines.make("index", scenario)
    envs: Any = gym.make_vec("RelayKF-Channels-v0", 1024, scenario=scenario)
    envs.reset(seed=0)
    for _ in range(10):
        envs.step(index.decide(envs.state))
    state = envs.state
    costs = -index.indices(state)
    decisions = (functools.partial(each.decide, state) for each in (baselines.make("joint", scenario), index))
    alone, *times = seconds(lambda: list(map(linear_sum_assignment, costs)), *decisions)
    for name, time in zip(("joint", "index"), times, strict=True):
        measured = f"{time / alone:.1f}x ({time / len(costs) * 1e6:.0f} us)"
        yield Row(
            f"`{name}`, 40 plants on 20 channels, over SciPy's solver", measured, "3x", time < 3 * alone
        )


def against_value_iteration() -> Iterator[Row]:
    """Random links of two levels. A quarter each are shared, known late, both or neither."""
    rng = np.random.default_rng(0)
    families = {
        "2 plants on 1 channel": (2, 1, 0, 40),
        "2 plants on 2 channels": (2, 2, 0, 40),
        "3 plants in 2 slots": (3, 1, 2, 12),
    }
    for words, (plants, channels, slots, count) in families.items():
        inside, bounds, greedy = 0, [], []
        for k in range(count):
            case = random_case(rng, plants, channels, shared=bool(k & 1), late=bool(k & 2), slots=slots)
            scenario, true = case.scenario(), least_mean(case, 60 if plants == 2 else 28)
            optimal = baselines.make("optimal", scenario)
            inside += abs(optimal.value - true) <= optimal.error + 2e-7 * true  # the reference's own accuracy
            bounds.append(baselines.lower_bound(scenario) / true)
            greedy.append(least_mean(case, 60 if plants == 2 else 28, one_step=True) / true - 1)
        yield Row(f"{words}: true value within `error`", f"{inside} of {count}", "all", inside == count)
        measured = f"median {np.median(bounds):.3f}, highest {max(bounds):.5f}"
        yield Row(f"{words}: bound over the true value", measured, "at most 1", max(bounds) < 1 + 2e-7)
        measured = f"median {np.median(greedy):.2%}, highest {max(greedy):.1%}"
        yield Row(f"{words}: the best single step above the optimum", measured)


BENCHMARKS = [presets, suite, speed, against_value_iteration]
