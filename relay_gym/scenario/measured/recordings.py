"""Measured links as the gains of a replay: linear, one row a step, in link order and with no gaps."""

import re
from collections.abc import Sequence

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.links import Hop
from relay_gym.scenario.measured import times
from relay_gym.scenario.measured.findings import Findings, MeasuredLink
from relay_gym.scenario.measured.matching import Match, match_links
from relay_gym.scenario.measured.names import bare, mentions_decibels
from relay_gym.scenario.measured.traces import Series, Trace
from relay_gym.scenario.sections import Channel
from relay_gym.scenario.values import MAX_MAGNITUDE

MAX_VALUES = 32_000_000  # steps times links; saved as NPY, they are within the limit on a file
UNIT_NAMES = {"db": "dB", "dbm": "dBm"}
_FAR_ABOVE = 1e4  # times a link's median: a value that is also above the power sent is a logger's marker


def measured_gains(trace: Trace, hops: list[Hop], findings: Findings) -> np.ndarray:
    """The (steps, links) gains of these hops, with NaN for a gap."""
    matches = {k: match for k, match in enumerate(match_links(trace, hops)) if match}
    series = [match.series for match in matches.values()]
    if not series:
        raise InputError(f"{trace.table.source}: holds none of the scenario's links; choose other nodes")
    _check_unit(trace, series)
    levels = [linear_values(trace, each) for each in series]
    gains = [_path_gains(trace, each, level) for each, level in zip(series, levels, strict=True)]
    if trace.is_log or trace.keys.step:
        gains = _resampled(trace, series, gains)
    else:
        _note_uneven_times(trace)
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
            place = trace.place(match.series, int(step))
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


def as_power(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Values in a `unit` as linear powers. A negative amplitude stays negative, to be refused."""
    with np.errstate(over="ignore"):
        if unit in UNIT_NAMES:
            return 10 ** (values / 10)
        return values * np.abs(values) if unit == "amplitude" else values


def linear_values(trace: Trace, series: Series) -> np.ndarray:
    """A link's values as ratios, or in mW if they are in dBm; NaN for a gap."""
    values = as_power(trace.values(series), trace.keys.unit)
    if (wrong := (values < 0) | (values > MAX_MAGNITUDE)).any():
        index = int(wrong.argmax())
        fix = f"gains run from 0 to {MAX_MAGNITUDE:g}"
        if values[index] < 0:
            fix = 'for decibels set channel.unit = "dB", or "dBm" for received power'
        raise InputError(f"{trace.place(series, index)}: has the gain {values[index]:g}; {fix}")
    return values


def stated_unit(trace: Trace, series: Sequence[Series]) -> str | None:
    """The unit, "dBm" or "dB", if the header or a title says that these links' values are in decibels."""
    names = [trace.table.names[each.column] for each in series]
    # A title such as "20 dB attenuator" says nothing of the unit.
    remarks = [line for line in trace.table.remarks if not re.search(r"(?i)\d ?db.|linear", line)]
    texts = [name for name in names if mentions_decibels(name)]
    if not any(map(mentions_decibels, trace.table.names)):
        texts += filter(mentions_decibels, remarks)
    if not texts:
        return None
    return "dBm" if any("dbm" in text.lower() for text in texts) else "dB"


def check_unit_is_given(trace: Trace, series: Sequence[Series]) -> None:
    if trace.keys.unit is None and (stated := stated_unit(trace, series)):
        raise InputError(
            f'{trace.table.source}: the header mentions {stated}; set channel.unit = "{stated}" (or "linear")'
        )


def _check_unit(trace: Trace, series: list[Series]) -> None:
    check_unit_is_given(trace, series)
    source = trace.table.source
    if trace.keys.unit == "db" and stated_unit(trace, series) == "dBm":
        trace.table.notes.append(f'{source}: the header mentions dBm; unit = "dB" takes it as sent at 0 dBm')
    if trace.keys.unit == "dbm" and trace.keys.measured_at is None and "measured_at" not in trace.roles:
        raise InputError(
            'channel.measured_at: is missing; unit = "dBm" needs the power that was sent, such as "0 dBm"'
        )


def _path_gains(trace: Trace, series: Series, levels: np.ndarray) -> np.ndarray:
    """Received powers over the power sent. Values in other units are gains already."""
    if np.isnan(levels).all():
        table = trace.table
        raise InputError(
            f"{table.source}: column {series.column + 1} is headed {table.names[series.column]!r} "
            "but has no values"
        )
    if trace.keys.unit != "dbm":
        return levels
    sent = trace.keys.measured_at
    if "measured_at" in trace.roles:
        logged = 10 ** (trace.table.numbers(trace.roles["measured_at"])[series.rows] / 10)
        if sent is not None and np.nanmax(logged) > np.nanmin(logged):
            raise InputError(
                f"{trace.place(series._replace(column=trace.roles['measured_at']), 0)}: the power sent "
                "varies; remove channel.measured_at to use this column, or pick one power with channel.where"
            )
        gains = levels / (logged if sent is None else sent)
    else:
        gains = levels / sent
    if np.nanmax(gains) >= 1 and (odd := gains >= max(1, _FAR_ABOVE * np.nanmedian(gains))).any():
        value = trace.values(series)[odd.argmax()]
        raise InputError(
            f"{trace.place(series, int(odd.argmax()))}: {value:g} dBm is no less than was sent; "
            f"if it marks a lost packet, set channel.missing = {value:g}"
        )
    return gains


def _resampled(trace: Trace, series: list[Series], gains: list[np.ndarray]) -> list[np.ndarray]:
    """The mean of each link's gains in each step, from the file's first time to its last."""
    seconds = [trace.seconds[each.rows] for each in series]
    for each, when, gain in zip(series, seconds, gains, strict=True):
        if (timeless := np.isnan(when) & ~np.isnan(gain)).any():
            raise InputError(
                f"{trace.place(each, int(timeless.argmax()))}: has no time; add it, or remove it"
            )
    step = trace.keys.step
    if step is None:
        step = times.usual_interval(seconds) or 1.0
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
    numbers = [
        times.step_numbers(when[~np.isnan(gain)], step) for when, gain in zip(seconds, gains, strict=True)
    ]
    steps = 1 + max(int(span / step + 1e-6), *(each.max() for each in numbers))
    with np.errstate(invalid="ignore"):  # a step with no sample is 0 / 0, a gap
        return [
            np.bincount(number, gain[~np.isnan(gain)], steps) / np.bincount(number, minlength=steps)
            for number, gain in zip(numbers, gains, strict=True)
        ]


def _check_size(trace: Trace, steps: float, links: int) -> None:
    if steps * links > MAX_VALUES:
        raise InputError(
            f"{trace.table.source}: {steps:,.0f} steps of {links} links are above the limit of "
            f"{MAX_VALUES:,} values; raise channel.step, or use a shorter recording"
        )


def _note_uneven_times(trace: Trace) -> None:
    try:
        intervals = np.diff(trace.seconds)
    except InputError:  # each row is a step, so times need not be there or be readable
        return
    intervals = intervals[~np.isnan(intervals)]
    if len(intervals) and (np.abs(intervals - (usual := np.median(intervals))) > abs(usual) / 2).any():
        trace.table.notes.append(
            f"{trace.table.source}: each row is taken as a step, but their times are uneven; "
            f"set channel.step, such as {abs(usual) or 1:.3g}, to resample and find the gaps"
        )


def _note_mixed_channels(trace: Trace) -> None:
    table = trace.table
    chosen = [table.find(name, "channel.where") for name in trace.keys.where]
    for j, name in enumerate(table.names):
        is_channel = re.fullmatch("channels?|chan|ch|freq(uency)?", bare(name)) and j not in chosen
        if is_channel and len(channels := table.labels(j)[1]) > 1:
            table.notes.append(
                f"{len(channels)} radio channels are mixed, as if the nodes hopped; "
                f"choose one with channel.where = {{{name} = {channels[0]}}}"
            )


def _summary(trace: Trace, hop: Hop, match: Match, levels: np.ndarray, column: np.ndarray) -> MeasuredLink:
    unit, mean = UNIT_NAMES.get(trace.keys.unit or "", "linear"), float(np.nanmean(levels))
    shown = mean if unit == "linear" else units.decibels(mean)
    samples = int((~np.isnan(levels)).sum())
    return MeasuredLink(str(hop), shown, unit, samples, float(np.isnan(column).mean()), match.reciprocal)
