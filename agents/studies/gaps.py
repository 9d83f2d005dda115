"""Gaps between results on the same episodes, with intervals over the episodes and the training seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relay_gym import Result
from relay_gym.evaluation.intervals import DRAINED, NO_INTERVAL, mean_interval
from relay_gym.evaluation.stretches import weighted_sum

_ALARM_LEVEL = 0.999  # at 95%, the optimal policy itself would raise an alarm in one comparison of forty


def gap_to_value(result: Result, value: float) -> dict[str, Any]:
    """To a computed value, such as the optimum, which has no sampling error."""
    if not (math.isfinite(result.mean) and 0 < value < math.inf):
        return _undefined()
    return {"mean": result.mean / value - 1, "interval": [end / value - 1 for end in result.interval]}


def _undefined() -> dict[str, Any]:
    return {"mean": math.nan, "interval": [math.nan, math.nan]}


def has_interval(*results: Result) -> bool:
    return all(np.isfinite(result.interval).all() for result in results)


def paired_gap(result: Result, reference: Result) -> dict[str, Any]:
    """Over the episodes that both ran; an episode is the same however many follow it.

    The gap is a ratio of two means, less 1, and both vary. By the delta method its error is that of the
    mean of (cost - ratio * reference cost) / reference mean. That is as heavy-tailed as the worse of its
    terms, so it has an interval only if both do. A log's stretches can be paired only over equal episodes.
    """
    count = min(len(result.episode_means), len(reference.episode_means))
    means, base = result.episode_means[:count], reference.episode_means[:count]
    if not (np.isfinite(means).all() and 0 < base.mean() < math.inf):
        return _undefined()
    ratio = float(means.mean() / base.mean())
    stretches = weighted_sum([result.stretches, reference.stretches], [1, -ratio])
    unpaired = stretches and len(result.episode_means) != len(reference.episode_means)
    half = math.inf
    if has_interval(result, reference) and not unpaired:
        half = float(np.ptp(mean_interval(means - ratio * base, stretches=stretches)) / 2 / base.mean())
    return {"mean": ratio - 1, "interval": [ratio - 1 - half, ratio - 1 + half]}


def beats_limit(result: Result, limit: Mapping[str, Any]) -> bool:
    """Whether a mean lies below the optimum or the lower bound by more than chance and round-off explain."""
    floor = limit["value"] * (1 - 1e-5) - limit["error"]
    # A drained store explains it, and any finite run lies below an infinite mean.
    if not has_interval(result) or result.note == DRAINED or floor == math.inf:
        return False
    return mean_interval(result.episode_means, _ALARM_LEVEL, result.stretches)[1] < floor


def pool(results: Sequence[Result]) -> Result:
    """The average of several training seeds, episode by episode. Its interval leaves the seeds out."""
    means = np.mean([result.episode_means for result in results], axis=0)
    stretches = weighted_sum([result.stretches for result in results], [1 / len(results)] * len(results))
    notes = [result.note for result in sorted(results, key=lambda result: result.settled) if result.note]
    averages: dict[str, Any] = {
        key: float(np.mean([getattr(result, key) for result in results]))
        for key in ("mean", "mean_power", "squared_error", "seconds_per_decision")
    }
    return replace(
        results[0],
        episode_means=means,
        stretches=stretches,
        interval=mean_interval(means, stretches=stretches) if has_interval(*results) else NO_INTERVAL,
        diverged=sum(result.diverged for result in results),
        warmup=max(result.warmup for result in results),
        settled=all(result.settled for result in results),
        note=notes[0] if notes else "",
        **averages,
    )


def widened(estimate: Mapping[str, Any], each_seed: Sequence[float]) -> dict[str, Any]:
    """A mean and its interval, with the interval over training seeds added as a root sum of squares."""
    low, high = estimate["interval"]
    if len(each_seed) < 2 or not math.isfinite(high - low):
        return {"mean": estimate["mean"], "interval": [low, high]}
    half = math.hypot(np.ptp(mean_interval(np.array(each_seed))), high - low) / 2
    return {"mean": estimate["mean"], "interval": [estimate["mean"] - half, estimate["mean"] + half]}


def gap_over_seeds(results: Sequence[Result], references: Sequence[Result]) -> dict[str, Any]:
    """The paired gap between two rows. Its interval covers the episodes and both rows' training seeds."""
    mine, theirs = pool(results), pool(references)
    gap = widened(paired_gap(mine, theirs), [paired_gap(one, theirs)["mean"] for one in results])
    return widened(gap, [paired_gap(mine, one)["mean"] for one in references])
