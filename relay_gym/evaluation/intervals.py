"""Intervals for a mean over episodes, and the signs that one should not be trusted.

`python -m benchmarks coverage` measures how often the intervals that pass these checks cover the truth.
"""

import math
from collections.abc import Callable

import numpy as np

from relay_gym.evaluation.outages import highest_tail_index, spectral_radii
from relay_gym.evaluation.stretches import Stretches
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

NO_INTERVAL = (-math.inf, math.inf)
HEAVY_TAIL = "the tail is too heavy for an interval, and the true mean may be far higher"
RARE_EVENTS = "a few episodes carry the mean, so the tail is too heavy for an interval; run more"
UNCHECKED = "too few episodes to tell whether the tail is too heavy for an interval"
UNSETTLED = "the start still shows, so this is not the long-run mean"
DRAINED = "it spends energy that was stored before the counted steps, so this is not the long-run mean"
SHORT_LOG = "the replayed log holds too few independent stretches for an interval; record a longer one"
LONG_FADES = (
    "the plant is unstable and the log fades slowly, so fades longer than any in it may carry the mean"
)

_LEAST_TAIL_INDEX = 2.1  # at 2 the cost has no variance, and a 95% t interval covers about 90%
_PLAINLY_HEAVY, _PLAINLY_LIGHT = 1.5, 3.2  # estimates of the index that need no second opinion
_MOST_SKEW = 0.22  # of the mean. A 95% t interval covers 90% at about 0.35, and estimates run low.
_PLAINLY_EVEN = 0.1  # an estimate of that skew that needs no second opinion
_FEWEST_FADES = 50  # independent ones in all, where an episode sees hardly any
_MOST_GROWTH = 1.5  # of log P in a typical fade of a log. At 2 an interval covers 88%, and at 3.5 only 65%.
_FEWEST_OTHERS, _MOST_OTHERS = 40, 200  # episodes that give a second opinion
_DRIFT_LEVEL = 0.9999  # of the interval that tells a drift from chance


def mean_interval(
    samples: np.ndarray, level: float = 0.95, stretches: Stretches | None = None
) -> tuple[float, float]:
    """Student's t interval for the mean of independent samples.

    Episodes that replay one log are not independent. They get the interval over the log's `stretches`,
    where that is the wider one.
    """
    from scipy.special import stdtrit

    if not np.isfinite(samples).all():
        return math.inf, math.inf
    if len(samples) < 2:
        return NO_INTERVAL
    half = stdtrit(len(samples) - 1, (1 + level) / 2) * samples.std(ddof=1) / math.sqrt(len(samples))
    if stretches:
        half = max(half, stretches.half_width(level))
    return float(samples.mean() - half), float(samples.mean() + half)


def drifts(early: np.ndarray, late: np.ndarray, level: float = _DRIFT_LEVEL) -> bool:
    """Whether the episodes' means over two stretches differ by over 1%, and by more than chance."""
    low, high = mean_interval(late - early, level)
    return bool((low > 0 or high < 0) and abs(late.mean() - early.mean()) > 0.01 * abs(late.mean()))


def tail_index(costs: np.ndarray) -> float:
    """The alpha in Prob(cost > x) ~ x^-alpha, from two bands of ranks a factor of ten apart.

    The very largest costs are left out. A sample that happens to lack them is just the one whose interval
    misses, so it must not look lighter for that.
    """
    rank = max(20, math.isqrt(costs.size) // 2)
    rank = min(rank, costs.size // 20)
    if rank < 2:
        return math.inf
    top = np.sort(np.partition(costs, -20 * rank, axis=None)[-20 * rank :])[::-1]
    logs = np.log(np.maximum(top, np.finfo(float).tiny))
    rise = logs[rank // 2 : 2 * rank].mean() - logs[5 * rank :].mean()
    return math.log(10) / rise if rise > 0 else math.inf


def skew_of_mean(costs: np.ndarray, episodes: int, horizon: int) -> float:
    """The skewness of a mean over `episodes` of `horizon` steps, judged from (episodes, steps) costs.

    It is that of a single step, over the root of the number of independent steps that they amount to.
    """
    spread = costs.std()
    if not spread > 1e-6 * abs(costs.mean()):
        return 0.0
    skewness = np.mean(((costs - costs.mean()) / spread) ** 3)
    steps_to_forget = costs.shape[1] * costs.mean(axis=1).var(ddof=1) / spread**2
    return float(abs(skewness) * math.sqrt(min(steps_to_forget / horizon, 1) / episodes))


def doubt_about_interval(
    scenario: Scenario, costs: np.ndarray, means: np.ndarray, other_costs: Callable[[], np.ndarray] | None
) -> str:
    """Why a t interval over the episodes' `means` would miss too often, or "" if nothing says so.

    Args:
        costs: (episodes, steps), of the counted steps or an even sample of them.
        other_costs: gives the same for other episodes, which then settle a close call.
            Left to judge themselves, the samples that pass would be the lucky ones, whose intervals miss.
            With None, a close call gets no interval.
    """
    episodes, horizon = len(means), scenario.horizon
    if episodes < 2:
        return ""
    fading = network(scenario).fading
    # `doubt_about_log` judges a log.
    fades_each = horizon if fading.law.period else horizon / fading.law.coherence_time
    lossy = np.isfinite(fading.mean).any()
    slow_fading = lossy and fades_each < min(5, horizon / 2)
    if slow_fading and episodes * max(fades_each, 1) < _FEWEST_FADES:
        return RARE_EVENTS
    if _all_alike(means):  # nothing is random, or no loss happened to be seen
        return RARE_EVENTS if lossy and other_costs and not _all_alike(other_costs().mean(axis=1)) else ""
    # Only an unstable plant lets P grow geometrically in an outage, which is what makes a power law.
    unstable = _spectral_radius(scenario) > 1 + 1e-4
    index = tail_index(_less_other_plants(scenario, costs)) if unstable else math.inf
    if index < _PLAINLY_HEAVY or (unstable and highest_tail_index(scenario) <= _LEAST_TAIL_INDEX):
        return HEAVY_TAIL
    # Where `costs` is a sample of the steps, counting only those errs towards a second opinion.
    if index >= _PLAINLY_LIGHT and skew_of_mean(costs, episodes, costs.shape[1]) <= _PLAINLY_EVEN:
        return ""
    if other_costs is None:
        return UNCHECKED
    others = other_costs()
    if unstable and (index := tail_index(_less_other_plants(scenario, others))) < _PLAINLY_LIGHT:
        # Such a tail has no skewness to estimate.
        return "" if index > _LEAST_TAIL_INDEX else HEAVY_TAIL
    skew = skew_of_mean(others, episodes, horizon)
    return "" if 0 < skew <= _MOST_SKEW else RARE_EVENTS  # 0 if the others met no such event at all


def doubt_about_log(scenario: Scenario, stretches: Stretches) -> str:
    """Why an interval over a log's stretches would miss too often, or "" if nothing says so.

    Other episodes give no second opinion here, since they meet the same fades.
    """
    if not stretches.count:
        return SHORT_LOG
    growth_a_step = 2 * math.log(max(_spectral_radius(scenario), 1))
    growth = growth_a_step * (network(scenario).fading.law.coherence_time - 1)
    return LONG_FADES if growth > _MOST_GROWTH else ""


def _less_other_plants(scenario: Scenario, costs: np.ndarray) -> np.ndarray:
    """An outage strikes one plant. What the others cost at the least would make its tail look lighter."""
    plants = scenario.num_sensors if scenario.plants or scenario.sends_estimates else 1
    return costs - costs.min() * (1 - 1 / plants)


def _spectral_radius(scenario: Scenario) -> float:
    return float(spectral_radii(scenario.plants or [scenario.process]).max())


def _all_alike(means: np.ndarray) -> bool:
    return bool(np.ptp(means) <= 1e-9 * means.mean())


def other_episodes(episodes: int) -> int:
    """How many are run for a second opinion on the tail of this many."""
    return min(max(4 * episodes, _FEWEST_OTHERS), _MOST_OTHERS)
