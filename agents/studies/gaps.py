"""Gaps between results on the same episodes, with intervals over the episodes and the training seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relay_gym.episodes.intervals import NO_INTERVAL, mean_interval
from relay_gym.evaluation import Result

_ALARM_LEVEL = 0.999  # at 95%, the optimal policy itself would raise an alarm in one comparison of forty


def relative(differences: np.ndarray, base: float, *, with_interval: bool) -> dict[str, Any]:
    """The mean of independent differences and its 95% interval, as fractions of `base`."""
    if not (np.isfinite(differences).all() and 0 < base < math.inf):
        return {"mean": math.nan, "interval": [math.nan, math.nan]}
    interval = mean_interval(differences) if with_interval else NO_INTERVAL
    return {"mean": float(differences.mean() / base), "interval": [end / base for end in interval]}


def has_interval(*results: Result) -> bool:
    return all(np.isfinite(result.interval).all() for result in results)


def paired_gap(result: Result, reference: Result) -> dict[str, Any]:
    """Over the episodes that both ran; an episode is the same however many follow it.

    A difference is as heavy-tailed as the worse of its terms, so it has an interval only if both do.
    """
    count = min(len(result.episode_means), len(reference.episode_means))
    means, base = result.episode_means[:count], reference.episode_means[:count]
    with np.errstate(invalid="ignore"):
        return relative(means - base, base.mean(), with_interval=has_interval(result, reference))


def beats_limit(result: Result, limit: Mapping[str, Any]) -> bool:
    """Whether a mean lies below the optimum or the lower bound by more than chance and round-off explain."""
    floor = limit["value"] * (1 - 1e-5) - limit["error"]
    return has_interval(result) and mean_interval(result.episode_means, _ALARM_LEVEL)[1] < floor


def pool(results: Sequence[Result]) -> Result:
    """The average of several training seeds, episode by episode. Its interval is over episodes alone."""
    means = np.mean([result.episode_means for result in results], axis=0)
    averages: dict[str, Any] = {
        key: float(np.mean([getattr(result, key) for result in results]))
        for key in ("mean", "mean_power", "squared_error", "seconds_per_decision")
    }
    return replace(
        results[0],
        episode_means=means,
        interval=mean_interval(means) if has_interval(*results) else NO_INTERVAL,
        diverged=sum(result.diverged for result in results),
        warmup=max(result.warmup for result in results),
        settled=all(result.settled for result in results),
        note=next((result.note for result in results if result.note), ""),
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
