"""How often the 95% intervals that are printed hold the true value.

Each case runs many episodes and cuts them into evaluations of a usual size. The truth is a closed form where
there is one, and otherwise the mean of other episodes: far more of them, after a far longer warm-up.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import baselines
from benchmarks.measure import Row
from relay_gym import Scenario, evaluate
from relay_gym.episodes.intervals import doubt_about_interval, mean_interval, other_episodes

_SIZES = (10, 200)  # episodes: the two defaults
_BLOCK, _BLOCKS = 2000, 20  # episodes at a time, and how many times
_FEWEST_PRINTED = 0.5  # of a row's evaluations; below that, the row shows that intervals are withheld


class Case(NamedTuple):
    name: str
    scenario: Scenario
    scheduler: str = "no-relay"
    against: str | None = None  # for a paired gap
    truth: float | None = None


def _scalar(A: float, gain: float, R: float = 1.0, **keys: Any) -> Scenario:
    content = {"power_budget": 1, "process": {"A": A, "Q": 1}, "sensors": [{"C": 1, "R": R, "gain": gain}]}
    return Scenario.load(content, **keys)


def _resetting(A: float, loss: float) -> Case:
    """With R = 0 each packet resets P to Q, so the mean is Q / (1 - loss A^2)."""
    on_off = {"quantizer": "none", "reception": "table", "table": [[-0.001, 0], [0.001, 1]]}
    scenario = _scalar(A, gain=-1 / math.log(1 - loss), R=0, link=on_off)
    return Case(f"A = {A}, R = 0, {loss:.1%} lost", scenario, truth=1 / (1 - loss * A**2))


def _cases() -> Iterator[Case]:
    paper, tracking, bank = map(Scenario.load, ("paper-one-relay", "tracking", "bank"))
    sampled = {
        "power_budget": 4,
        "process": {"A": [[1, 0.01], [0, 1]], "Q": np.diag([0, 1e-3])},
        "sensors": [{"C": [1, 0], "R": 1}] * 2,
    }
    yield Case("`no-relay`, `paper-one-relay`", paper)
    yield Case("`per-relay`, `tracking`", tracking, "per-relay")
    yield Case("`no-relay`, `tracking`", tracking)
    yield Case("`no-relay`, `bank`", bank)
    yield Case("`no-relay`, `bank` at budget 4", Scenario.load(bank, power_budget=4))
    yield Case("a plant sampled at 10 ms", Scenario.load(sampled))
    yield Case("fading with correlation 0.999", _scalar(0.99, 30, channel={"correlation": 0.999}))
    for A, loss in ((0.9, 0.002), (1.0, 0.98), (1.2, 0.3), (1.2, 0.45), (1.2, 0.6)):
        yield _resetting(A, loss)
    yield Case("gap of `always-xor` to `no-relay`, `paper-one-relay`", paper, "always-xor", "no-relay")
    yield Case("gap of `no-relay` to `per-relay`, `tracking`", tracking, "no-relay", "per-relay")


def _truth(case: Case) -> float:
    def mean(scheduler: str) -> float:
        policy = baselines.make(scheduler, case.scenario)
        warmup = 4 * evaluate(policy, case.scenario, 2).warmup
        return evaluate(policy, case.scenario, _BLOCK * _BLOCKS // 2, seed=_BLOCKS, warmup=warmup).mean

    return case.truth or mean(case.scheduler) - (mean(case.against) if case.against else 0)


def _evaluations(case: Case) -> Iterator[tuple[int, tuple[float, float] | None]]:
    """Each evaluation's size, and its interval if one would be printed."""
    names = [case.scheduler, case.against] if case.against else [case.scheduler]
    policies = [baselines.make(name, case.scenario) for name in names]
    for seed in range(_BLOCKS):
        results: list[Any] = [evaluate(each, case.scenario, _BLOCK, seed, record=True) for each in policies]
        blocks = [result.steps["trace"] for result in results]
        for size in _SIZES:
            for first in range(0, _BLOCK, size):
                mine = [costs[first : first + size] for costs in blocks]
                others = [
                    costs.take(range(first + size, first + size + other_episodes(size)), 0, mode="wrap")
                    for costs in blocks
                ]
                means = [costs.mean(axis=1) for costs in mine]
                doubted = any(
                    doubt_about_interval(case.scenario, costs, mean, other.copy)
                    for costs, mean, other in zip(mine, means, others, strict=True)
                )
                yield size, None if doubted else mean_interval(means[0] - sum(means[1:]))


def coverage() -> Iterator[Row]:
    all_printed = []
    for case in _cases():
        truth, evaluations = _truth(case), list(_evaluations(case))
        for size in _SIZES:
            intervals = [interval for count, interval in evaluations if count == size]
            covers = [interval[0] <= truth <= interval[1] for interval in intervals if interval]
            all_printed += covers
            work, printed = f"{case.name}, {size} episodes", f"{len(covers)} of {len(intervals)} printed"
            if len(covers) >= _FEWEST_PRINTED * len(intervals):
                share = float(np.mean(covers))
                yield Row(work, f"{printed}, {share:.1%} cover", "90%", round(share, 2) >= 0.9)
            else:
                misses = covers.count(False)
                yield Row(
                    work, f"{printed}, {misses} miss", "under 10% of all", misses < 0.1 * len(intervals)
                )
    share = float(np.mean(all_printed))
    yield Row("all printed intervals", f"{share:.1%} cover", "90%", share >= 0.9)


BENCHMARKS = (coverage,)
