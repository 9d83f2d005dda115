"""Timestamps as seconds from the first, and samples at those times as one value a step."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.layout import NUMBER
from relay_gym.scenario.measured.names import bare, words
from relay_gym.scenario.measured.table import Table

DAY = 86_400.0
_SECONDS = {"ms": 1e-3, "millis": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "\u03bcs": 1e-6}
_SECONDS |= {"micros": 1e-6, "usec": 1e-6, "ns": 1e-9, "s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0}
_SECONDS |= {"minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": DAY}
_UNIX_TIMES = (3e8, 4e9)  # in seconds, from 1979 to 2096
_SERIALS = (29_000, 73_000)  # those years as the days that a spreadsheet counts
_CLOCK = r"\d+:\d\d(:\d\d)?(\.\d+)?"
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+][\d:]+)?"
_DAY_AND_MONTH = r"^(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)[T_, ]*"
_JITTER = 0.1  # of a step


def seconds(table: Table, column: int, time_format: str | None = None) -> np.ndarray:
    """A column of times as seconds from the earliest, with NaN where a row has none.

    `time_format` is a unit for numbers, such as "ms", or a `strptime` format for dates.
    """
    if time_format is not None and "%" not in time_format and time_format not in _SECONDS:
        raise InputError(
            'channel.time_format: give a unit such as "ms", or a format such as "%d/%m/%Y %H:%M"'
        )
    if time_format is None or time_format in _SECONDS:
        if not table.is_text(column):
            return _from_numbers(table, column, table.columns[column], time_format)
        if all(NUMBER.fullmatch(text) and text.count(".") < 2 for text in table.first_texts(column)):
            return _from_numbers(table, column, table.numbers(column), time_format)
    return _from_text(table, column, time_format)


def _from_numbers(table: Table, column: int, times: np.ndarray, unit: str | None) -> np.ndarray:
    if not np.isfinite(times).any() or np.isinf(times).any():
        raise InputError(
            f"{table.place(0, column)}: expected times; choose them with columns = {{time = ...}}"
        )
    earliest = np.nanmin(times)
    if unit is None and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d([0-5]\d){2}", str(int(earliest))):
        return _from_text(table, column, "%Y%m%d%H%M%S")
    named = [_SECONDS[word] for word in (unit, *words(table.names[column])) if word in _SECONDS]
    unix = [scale for scale in (1, 1e-3, 1e-6, 1e-9) if _UNIX_TIMES[0] < earliest * scale < _UNIX_TIMES[1]]
    if not named and bare(table.names[column]).startswith("date") and _SERIALS[0] < earliest < _SERIALS[1]:
        return ((times - earliest) * DAY).round(3)
    elapsed = (times - earliest) * (named + unix + [1.0])[0]
    # A float holds a Unix time only to a fraction of a microsecond.
    return elapsed.round(6) if unix else elapsed


def _from_text(table: Table, column: int, time_format: str | None) -> np.ndarray:
    import pandas as pd

    codes, distinct = table.labels(column)
    if not distinct:
        raise InputError(f"{table.source}: column {column + 1} has no times; choose another with `columns`")
    texts = pd.Series(distinct, dtype=str)
    dates = [j for j, name in enumerate(table.names) if bare(name) == "date" and j != column]
    if dates and texts.str.match(_CLOCK).all():
        days, day_texts = table.labels(dates[0])
        joined = np.array([*day_texts, ""], dtype=object)[days] + " " + texts.to_numpy(object)[codes]
        codes, both = pd.factorize(np.where(codes < 0, None, joined))
        texts = pd.Series(both, dtype=str)
    if time_format and "%" in time_format:
        readings, is_clock = [_parse(texts, time_format)], False
    elif all(re.fullmatch(_ISO, text) for text in texts[:100]):  # which needs no respelling, so is quick
        readings, is_clock = [_parse(texts, None)], False
    else:
        texts = texts.str.strip("[]").str.replace(r"(:\d\d)[,:](\d{3,})$", r"\1.\2", regex=True)
        is_clock = bool(texts.str.fullmatch(_CLOCK).all())
        readings = [_clock(texts)] if is_clock else _readings(texts)
    best = min(readings, key=lambda times: np.isnan(times).sum())
    if np.isnan(best).any():
        row = int(np.append(np.isnan(best), False)[codes].argmax())
        raise InputError(
            f"{table.place(row, column)}: cannot read the time {str(table.columns[column][row])[:40]!r}; "
            'correct it, or give its spelling, such as time_format = "%d/%m/%Y %H:%M:%S"'
        )
    if any(not np.isnan(other).any() and not np.array_equal(other, best) for other in readings):
        raise InputError(
            f"{table.place(0, column)}: the day or the month may come first in {texts[0]!r}; "
            'say which, such as time_format = "%d/%m/%Y %H:%M:%S"'
        )
    times = np.append(best, np.nan)[codes]
    if is_clock:  # a time of day falls back at midnight
        known = ~np.isnan(times)
        times[known] += DAY * np.cumsum(np.diff(times[known], prepend=0) < -DAY / 2)
    return times - np.nanmin(times)


def _clock(texts: Any) -> np.ndarray:
    """H:M:S, H:M, or M:S.f as network simulators write."""
    parts = texts.str.split(":", expand=True).astype(float).fillna(0).to_numpy()
    no_hours = parts.shape[1] == 2 and texts.str.contains(".", regex=False).any()
    return parts @ ([60, 1] if no_hours else [3600, 60, 1][: parts.shape[1]])


def _readings(texts: Any) -> list[np.ndarray]:
    """The seconds that dates may mean: two readings if the order of day and month is open."""
    texts = texts.str.replace(r"[_T-](\d\d)[.-](\d\d)[.-](\d\d)(?=$|[.Z+])", r" \1:\2:\3", regex=True)
    if not texts.str.match(_DAY_AND_MONTH).any():
        return [_parse(texts, None)]

    def year_first(month: int, day: int) -> np.ndarray:
        def spell(date: re.Match[str]) -> str:
            return f"{date[4] if len(date[4]) == 4 else '20' + date[4]}-{date[month]:0>2}-{date[day]:0>2} "

        spelt = texts.str.replace(_DAY_AND_MONTH, spell, regex=True).str.strip()
        return _parse(spelt.mask(spelt.str[5:7] > "12"), None)

    with_points = texts.str.match(r"\d\d?\.").all()  # where dates have points, the day comes first
    return [year_first(month=3, day=1)] + ([] if with_points else [year_first(month=1, day=3)])


def _parse(texts: Any, time_format: str | None) -> np.ndarray:
    """Seconds from the earliest, with NaN for a text that is no date."""
    import pandas as pd

    try:
        times = pd.to_datetime(texts, format=time_format or "ISO8601", utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"channel.time_format: {error}") from None
    if time_format is None and 2 * times.isna().sum() > len(times):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of time zones' names, which shift every row alike
            named = texts.str.replace(r" (?![AP]M)[A-Z]{2,3}T\b", "", regex=True)
            times = pd.to_datetime(named, format="mixed", utc=True, errors="coerce")
    return (times - times.min()).dt.total_seconds().to_numpy(float)


def usual_interval(times: Sequence[np.ndarray]) -> float | None:
    """The median, over links, of the median time between a link's samples; to three digits."""
    intervals = [np.diff(np.unique(each[~np.isnan(each)])) for each in times]
    medians = [np.median(each) for each in intervals if len(each)]
    return float(f"{np.median(medians):.3g}") if medians else None


def step_numbers(times: np.ndarray, step: float) -> np.ndarray:
    """The step k of each time, with k * step <= time < (k + 1) * step.

    Samples that come once a step and jitter about its boundary take the nearest step instead, as
    some steps would otherwise get two and their neighbours none.
    """
    position = times / step
    nearest = np.rint(position)
    once_a_step = len(np.unique(nearest)) == len(nearest)
    if once_a_step and np.abs(position - nearest).max(initial=0) < _JITTER:
        return nearest.astype(np.int64)
    return np.floor(position + 1e-6).astype(np.int64)  # so that 0.3 / 0.1 is 3
