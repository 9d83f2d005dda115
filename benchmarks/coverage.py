"""How often the 95% intervals that are printed hold the true value.

Each case runs many episodes and cuts them into evaluations of a usual size. The truth is a closed form where
there is one, and otherwise the mean of other episodes: far more of them, after a far longer warm-up.
A replay is judged on fresh logs of one law, and its truth is the mean under that law.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import baselines
from agents.studies.gaps import has_interval, paired_gap
from benchmarks.measure import Row
from relay_gym import Result, Scenario, evaluate
from relay_gym.evaluation.intervals import doubt_about_interval, mean_interval, other_episodes
from relay_gym.scenario import link_gains

_SIZES = (10, 200)  # episodes: the two defaults
_BLOCK, _BLOCKS = 2000, 20  # episodes at a time, and how many times
_FEWEST_PRINTED = 0.5  # of a row's evaluations; below that, the row shows that intervals are withheld
_LOGS, _LOG_EPISODES, _SPLIT = 400, 100, 0.7


class Case(NamedTuple):
    name: str
    scenario: Scenario
    scheduler: str = "no-relay"
    against: str | None = None  # for a paired gap
    truth: float | None = None
    blocks: int = _BLOCKS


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
        return evaluate(policy, case.scenario, _BLOCK * case.blocks // 2, seed=_BLOCKS, warmup=warmup).mean

    if case.against:
        return mean(case.scheduler) / mean(case.against) - 1
    return case.truth or mean(case.scheduler)


def _result(means: np.ndarray) -> Result:
    return Result(means.mean(), mean_interval(means), math.nan, math.nan, 0, math.nan, means, means)


def _interval(results: Sequence[Result]) -> Sequence[float] | None:
    """Of one result's mean, or of the gap between two; None if none would be printed."""
    if not has_interval(*results):
        return None
    return results[0].interval if len(results) == 1 else paired_gap(*results)["interval"]


def _row(work: str, intervals: Sequence[Sequence[float] | None], truth: float) -> tuple[Row, list[bool]]:
    """A case's row, and whether each printed interval holds the truth."""
    covers = [bool(interval[0] <= truth <= interval[1]) for interval in intervals if interval]
    printed = f"{len(covers)} of {len(intervals)} printed"
    if len(covers) >= _FEWEST_PRINTED * len(intervals):
        share = float(np.mean(covers))
        return Row(work, f"{printed}, {share:.1%} cover", "90%", round(share, 2) >= 0.9), covers
    misses = covers.count(False)
    return Row(work, f"{printed}, {misses} miss", "under 10% of all", misses < 0.1 * len(intervals)), covers


def _evaluations(case: Case) -> Iterator[tuple[int, Sequence[float] | None]]:
    """Each evaluation's size, and its interval if one would be printed."""
    names = [case.scheduler, case.against] if case.against else [case.scheduler]
    policies = [baselines.make(name, case.scenario) for name in names]
    for seed in range(case.blocks):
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
                yield size, None if doubted else _interval([_result(each) for each in means])


def _rows(cases: Iterable[Case]) -> Iterator[Row]:
    all_printed = []
    for case in cases:
        truth, evaluations = _truth(case), list(_evaluations(case))
        for size in _SIZES:
            intervals = [interval for count, interval in evaluations if count == size]
            row, covers = _row(f"{case.name}, {size} episodes", intervals, truth)
            all_printed += covers
            yield row
    share = float(np.mean(all_printed))
    yield Row("all printed intervals", f"{share:.1%} cover", "90%", share >= 0.9)


def coverage() -> Iterator[Row]:
    yield from _rows(_cases())


def shared_channels() -> Iterator[Row]:
    pairs = (
        ("channels", "max-error"),
        ("channels", "random"),
        ("bursty", "max-error"),
        ("bursty", "round-robin"),
    )
    yield from _rows(
        Case(f"`{name}`, `{preset}`", Scenario.load(preset), name, blocks=3) for preset, name in pairs
    )


def _log_of(law: Scenario, steps: int, rng: np.random.Generator) -> Scenario:
    """The scenario that replays a fresh log of its own Rayleigh fading."""
    rho, gains = law.channel.correlation, np.array(link_gains(law))
    noise = rng.normal(size=(steps, len(gains), 2)) / math.sqrt(2)
    noise[1:] *= math.sqrt(1 - rho**2)
    log = gains * np.square(lfilter([1], [1, -rho], noise, axis=0)).sum(axis=2)
    return Scenario.load(law, channel={"fading": "replay", "file": log, "split": _SPLIT, "correlation": 0})


def _on_fresh_logs(name: str, base: Scenario, rho: float, steps: int) -> Iterator[Row]:
    law, rng = Scenario.load(base, channel={"correlation": rho}), np.random.default_rng(0)
    names = ["no-relay", "always-xor"][: 1 + law.num_relays]
    means = [_truth(Case(name, law, scheduler)) for scheduler in names]
    results = []
    for seed in range(_LOGS):
        log = _log_of(law, steps, rng)
        policies = [baselines.make(scheduler, log) for scheduler in names]
        results.append([evaluate(each, log, _LOG_EPISODES, seed, warmup=50) for each in policies])
    work = f"{name}, logs of {steps:,} steps with correlation {rho}"
    yield _row(f"`no-relay`, {work}", [_interval(each[:1]) for each in results], means[0])[0]
    if law.num_relays:
        yield _row(f"its gap to `always-xor`, {work}", [*map(_interval, results)], means[0] / means[1] - 1)[0]


def replayed_logs() -> Iterator[Row]:
    for rho in (0.0, 0.9, 0.99):
        yield from _on_fresh_logs("`paper-one-relay`", Scenario.load("paper-one-relay"), rho, 1000)
    for A in (1.05, 1.2):
        yield from _on_fresh_logs(f"A = {A}", _scalar(A, 10), 0.9, 3000)


BENCHMARKS = (coverage, shared_channels, replayed_logs)
