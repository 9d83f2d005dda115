"""Measured links as the gains of a replay: linear, one row a step, in link order and with no gaps."""

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.links import Hop
from relay_gym.scenario.measured.findings import Findings, MeasuredLink
from relay_gym.scenario.measured.levels import UNIT_NAMES, check_unit, linear_values, path_gains
from relay_gym.scenario.measured.matching import Match, match_links
from relay_gym.scenario.measured.steps import step_numbers, usual_interval
from relay_gym.scenario.measured.table import MAX_VALUES
from relay_gym.scenario.measured.traces import Series, Trace
from relay_gym.scenario.sections import Channel


def measured_gains(trace: Trace, hops: list[Hop], findings: Findings) -> np.ndarray:
    """The (steps, links) gains of these hops, with NaN for a gap."""
    matches = {k: match for k, match in enumerate(match_links(trace, hops)) if match}
    series = [match.series for match in matches.values()]
    if not series:
        raise InputError(f"{trace.table.source}: holds none of the scenario's links; choose other nodes")
    check_unit(trace, series)
    levels = [linear_values(trace, each) for each in series]
    gains = [path_gains(trace, each, level) for each, level in zip(series, levels, strict=True)]
    if trace.is_log or trace.keys.step:
        gains = _resampled(trace, series, gains)
    else:
        gains = [gain[trace.order] for gain in gains]
    _check_size(trace, len(gains[0]), len(hops))
    result = np.zeros((len(gains[0]), len(hops)))
    summaries = [MeasuredLink(str(hop), 0.0, "linear", 0, 1.0, reciprocal=False) for hop in hops]
    for (k, match), level, gain in zip(matches.items(), levels, gains, strict=True):
        result[:, k], summaries[k] = gain, _summary(trace, hops[k], match, level, gain)
    findings.links += summaries
    if trace.is_log:
        _note_mixed_channels(trace)
    findings.notes += trace.table.notes
    return result


def check_training_part(channel: Channel, hops: list[Hop]) -> None:
    """A link with nothing but gaps before the split would have them filled from the test part."""
    if (unmeasured := np.isnan(channel.recorded("training")).all(axis=0)).any():
        raise InputError(
            f"channel.split: the link {hops[unmeasured.argmax()]} has no value in the training part; "
            "raise split, or leave that link out"
        )


def without_gaps(trace: Trace, hops: list[Hop], gains: np.ndarray) -> np.ndarray:
    """Fill the gaps in place: with 0 for "outage"; for "hold" with the last value, or at first the next."""
    gaps = np.isnan(gains)
    if not gaps.any():
        return gains
    if trace.keys.gaps is None:
        step, link = np.unravel_index(gaps.argmax(), gaps.shape)
        place = f"{trace.table.source}, step {step}"
        if not trace.is_log and not trace.keys.step and (match := match_links(trace, hops)[link]):
            place = trace.place(match.series._replace(rows=trace.order), int(step))
        raise InputError(
            f"{place}: the link {hops[link]} has no value, in {gaps[:, link].sum():,} of {len(gaps):,} "
            'steps; set channel.gaps = "hold" to keep its last value, or "outage" to lose the packet'
        )
    if trace.keys.gaps == "outage":
        gains[gaps] = 0
        return gains
    for column, gap in zip(gains.T, gaps.T, strict=True):
        latest = np.maximum.accumulate(np.where(gap, gap.argmin(), np.arange(len(gap))))
        column[:] = column[latest]
    return gains


def _resampled(trace: Trace, series: list[Series], gains: list[np.ndarray]) -> list[np.ndarray]:
    """The mean of each link's gains in each step, from the file's first time to its last."""
    seconds = trace.checked_seconds(series)
    known = [~np.isnan(when) & ~np.isnan(gain) for when, gain in zip(seconds, gains, strict=True)]
    for each, kept in zip(series, known, strict=True):
        if not kept.any():
            raise InputError(
                f"{trace.place(each, 0)}: no value of this link has a time; add them, "
                'or set channel.clock = "ignore" to make each row a step'
            )
    step = trace.keys.step
    if step is None:
        step = usual_interval(seconds) or 1.0
        trace.table.notes.append(
            f"channel.step is not set, so it is the usual time between samples, {step:g} s"
        )
    span = np.nanmax(trace.seconds)
    if 0 < span < step * (1 - 1e-6):
        raise InputError(
            f"channel.step: {step:g} s is longer than all of {trace.table.source}, {span:g} s; "
            'shorten it, or give the unit of the times, such as time_format = "days"'
        )
    _check_size(trace, span / step, len(series))
    numbers = step_numbers([when[kept] for when, kept in zip(seconds, known, strict=True)], step)
    # The last row counts for the step in which it was due, if it is one of these links'.
    ends_file = any(when[kept].max() == span for when, kept in zip(seconds, known, strict=True))
    steps = 1 + max(0 if ends_file else int(span / step + 1e-6), *(each.max() for each in numbers))
    with np.errstate(invalid="ignore"):  # a step with no sample is 0 / 0, a gap
        return [
            np.bincount(number, gain[kept], steps) / np.bincount(number, minlength=steps)
            for number, gain, kept in zip(numbers, gains, known, strict=True)
        ]


def _check_size(trace: Trace, steps: float, links: int) -> None:
    if steps * links > MAX_VALUES:
        raise InputError(
            f"{trace.table.source}: {steps:,.0f} steps of {links} links are above the limit of "
            f"{MAX_VALUES:,} values; raise channel.step, or use a shorter recording"
        )


def _note_mixed_channels(trace: Trace) -> None:
    table = trace.table
    chosen = [table.find(name, "channel.where") for name in trace.keys.where]
    for j in trace.channel_columns:
        if j not in chosen and len(channels := table.labels(j)[1]) > 1:
            table.notes.append(
                f"{len(channels)} radio channels are mixed, as if the nodes hopped; "
                f"choose one with channel.where = {{{table.names[j]} = {channels[0]}}}"
            )


def _summary(trace: Trace, hop: Hop, match: Match, levels: np.ndarray, column: np.ndarray) -> MeasuredLink:
    unit, mean = UNIT_NAMES.get(trace.keys.unit or "", "linear"), float(np.nanmean(levels))
    shown = mean if unit == "linear" else units.decibels(mean)
    samples = int((~np.isnan(levels)).sum())
    return MeasuredLink(str(hop), shown, unit, samples, float(np.isnan(column).mean()), match.reciprocal)
