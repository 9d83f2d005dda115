"""Which step each sample of a link falls in, and how long a step is when the user does not say."""

from collections.abc import Sequence

import numpy as np

_EARLY = 0.1  # of a period: a periodic link that is due this soon before a step belongs to that step
_DRIFT = 0.01  # the most by which a node's own period differs from the nominal one
_SIGNIFICANT = 12  # n R^2 in Rayleigh's test of uniform phases, which chance passes once in e^12
_COUNTED = 16  # periods; the number of them in a longer silence is not sure


def usual_interval(times: Sequence[np.ndarray]) -> float | None:
    """The time between a link's samples: the median over links, each with its median, to three digits.

    A periodic log has the shortest decimal that keeps in phase with it, as any error would add up to gaps.
    """
    links = [link for each in times if len(link := np.unique(each[~np.isnan(each)])) > 1]
    if not links:
        return None
    median = float(np.median([np.median(np.diff(link)) for link in links]))
    mean = float(np.median([_mean_period(link, median) for link in links]))
    decimals = [f"{each:.{digits}g}" for digits in range(1, 10) for each in (median, mean)[digits > 3 :]]
    periods = [period for period in dict.fromkeys(map(float, decimals)) if abs(period / median - 1) < 0.1]
    links = [link[:: 1 + len(link) // 2000] for link in links]
    fits = np.array([np.mean([abs(_phase(link, period)) for link in links]) for period in periods])
    if not _is_periodic(fits.max(), sum(map(len, links)) / len(links)):
        return float(f"{median:.3g}")
    return periods[int(np.argmax(fits > 0.9 * fits.max()))]


def step_numbers(times: Sequence[np.ndarray], step: float) -> list[np.ndarray]:
    """For each link, the step k of each time, with k * step <= time < (k + 1) * step.

    A periodic link's samples count at the times when they were due, as jitter would otherwise give some steps
    two samples and their neighbours none.
    """
    scheduled = [_scheduled(each, step) for each in times]
    start = min(0, *(due.min() for due, _ in scheduled))
    # The millionth makes 0.3 / 0.1 come to 3.
    return [np.floor((due - start + early) / step + 1e-6).astype(np.int64) for due, early in scheduled]


def _scheduled(times: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """When each sample was due, and how early it may be for a step; `times` if the link has no period."""
    distinct, index = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times, _EARLY * step
    period = step / max(1, np.rint(step / np.median(np.diff(distinct))))
    phase, own = _phase(distinct, period), _mean_period(distinct, period)
    if abs(own / period - 1) < _DRIFT and abs(own_phase := _phase(distinct, own)) > 2 * abs(phase):
        period, phase = own, own_phase
    offset = np.angle(phase) / (2 * np.pi)
    position = distinct / period - offset
    ticks = np.rint(position)
    # A sample that shares its tick and follows a free one is that one's, over half a period late.
    ticks[1:-1] -= (np.diff(ticks)[:-1] > 1) & (np.diff(ticks)[1:] == 0) & (position < ticks - _EARLY)[1:-1]
    used = 1 + int(np.count_nonzero(np.diff(ticks)))
    if used <= np.count_nonzero(np.diff(distinct // period)) or not _is_periodic(abs(phase), used):
        return times, 0.0
    return ((ticks + offset) * period)[index], _EARLY * period


def _phase(times: np.ndarray, period: float) -> complex:
    """The circular mean of the times within a period. Its length R is 1 if they all have one phase."""
    return complex(np.exp(2j * np.pi * times / period).mean())


def _is_periodic(length: float, samples: float) -> bool:
    return length > 0.9 or samples * length**2 > _SIGNIFICANT


def _mean_period(times: np.ndarray, about: float) -> float:
    """The time that passed over the number of periods in it, in which the jitter of most samples cancels."""
    intervals = np.diff(times)
    counts = np.rint(intervals / about)
    sure = counts <= _COUNTED
    return float(intervals[sure].sum() / counts[sure].sum()) if counts[sure].any() else about
