"""Inverse interpolation of error against power: the power that a cost needs, and the power that is saved.

    saving at the power u = 1 - u / (the power at which the reference has the same mean cost)

Power is interpolated over cost by a monotone cubic (PCHIP), on logarithmic scales, and never extrapolated.
An interval is that of the cost, mapped through the same curve. It leaves out the error of interpolation.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.studies.gaps import gap_over_seeds
from relay_gym import Result


class Point(NamedTuple):
    """A policy at one budget, where its mean is finite and has settled."""

    power: float
    mean: float
    interval: Sequence[float]
    results: Sequence[Result]  # of each training seed


def power_needed(powers: Any, means: Any, costs: Any) -> np.ndarray:
    """The least power at which a curve, measured at ascending `powers`, comes down to each of `costs`.

    It is inf for a cost below all its means, and 0 for one above its first.
    """
    from scipy.interpolate import PchipInterpolator

    costs, means = (np.log(np.maximum(each, np.finfo(float).tiny)) for each in (costs, means))
    falling = np.minimum.accumulate(means) - 1e-12 * np.arange(len(means))  # strictly, to have an inverse
    outside = np.where(costs > falling[0], 0.0, math.inf)
    if len(falling) < 2:
        return np.where(costs == falling[0], powers[0], outside)
    found = np.exp(PchipInterpolator(falling[::-1], np.log(powers)[::-1], extrapolate=False)(costs))
    return np.where(np.isnan(found), outside, found)


def _estimate(curve: Sequence[Point], found: float, low: float, high: float) -> dict[str, Any]:
    """A power from `power_needed`. Outside the measured ones, only the interval says anything."""
    return {
        "mean": found if 0 < found < math.inf else math.nan,
        "interval": [
            curve[-1].power if low == math.inf else low or -math.inf,
            high or curve[0].power,
        ],
    }


def least_power(curve: Sequence[Point], target: float) -> dict[str, Any]:
    """The power that reaches the target, and whether the means reach it at all.

    The ends of its interval are where the ends of the means' intervals cross the target.
    """
    if not curve:
        return {"mean": math.nan, "interval": [math.nan, math.nan], "reached": False}
    found = float(power_needed([point.power for point in curve], [point.mean for point in curve], target))
    # A point with no interval, as is usual at a low power, makes nothing sure and rules nothing out.
    low = high = math.nan
    if sure := [point for point in curve if np.isfinite(point.interval).all()]:
        ends = np.transpose([point.interval for point in sure])
        low, high = (float(power_needed([point.power for point in sure], end, target)) for end in ends)
    estimate = _estimate(sure, found, low, high)
    if sure and math.isfinite(estimate["mean"]):
        estimate["interval"] = [min(estimate["interval"][0], found), max(estimate["interval"][1], found)]
    return estimate | {"reached": found < math.inf}


def saving(point: Point, reference: Sequence[Point]) -> dict[str, Any]:
    """The share of the reference's power that this point saves, at the same mean.

    Its interval comes from the paired gaps to the reference's points on either side of that mean.
    """
    if not reference:
        return {"mean": math.nan, "interval": [math.nan, math.nan]}
    powers, means = [each.power for each in reference], [each.mean for each in reference]
    found = float(power_needed(powers, means, point.mean))
    after = int(np.searchsorted(powers, found))
    halves = [
        np.ptp(gap_over_seeds(point.results, each.results)["interval"]) / 2 * each.mean
        for each in reference[max(after - 1, 0) : after + 1]
    ]
    half, low, high = np.max(halves), math.nan, math.nan
    if math.isfinite(half):
        low, high = power_needed(powers, means, [point.mean + half, point.mean - half]).tolist()
    needed = _estimate(reference, found, low, high)

    def share(power: float) -> float:
        return power if math.isinf(power) else 1 - point.power / power

    return {"mean": share(needed["mean"]), "interval": list(map(share, needed["interval"]))}
