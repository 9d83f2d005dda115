"""A column of timestamps or counts, in any spelling, as seconds. `axis` checks them."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.dialect import NUMBER
from relay_gym.scenario.measured.names import bare, has_role, words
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
_HALF_DAY = r"(?i)\d\d?:\d\d(:\d\d(\.\d+)?)? ?[AP]M"
_ZONE = r" (?!OCT|SAT|SEPT)([A-Z]{2,3}T|UTC|MES?Z)\b"
_SUMMER_TIMES = {"BST": "GMT", "WEST": "WET", "CEST": "CET", "MESZ": "MEZ", "EEST": "EET"}
_SUMMER_TIMES |= {f"{zone}DT": f"{zone}ST" for zone in ("A", "E", "C", "M", "P", "AK", "AC", "AE", "NZ")}
# After how long a `strptime` format starts again, by its largest field.
_CYCLES = {"YyGcxsFD": 0.0, "mbBj": 365 * DAY, "d": 0.0, "HpXTR": DAY, "I": DAY / 2, "M": 3600.0, "S": 60.0}


class Clock(NamedTuple):
    seconds: np.ndarray  # (rows,) from any origin; NaN where a row has no time
    cycle: float = 0.0  # after which the times may start again, as at midnight; 0 if they do not
    is_counter: bool = False  # so that it may also have restarted at any value


def read_clock(table: Table, column: int, time_format: str | None = None) -> Clock:
    """The times in a column.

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


def _from_numbers(table: Table, column: int, times: np.ndarray, unit: str | None) -> Clock:
    if not np.isfinite(times).any() or np.isinf(times).any():
        raise InputError(
            f"{table.place(0, column)}: expected times; choose them with columns = {{time = ...}}"
        )
    earliest, typical = np.nanmin(times), np.nanmedian(times)  # a stray row must not decide the unit
    if unit is None and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d\d{4}", str(int(typical))):
        return _from_text(table, column, "%Y%m%d%H%M%S")
    name = table.names[column]
    named = [_SECONDS[word] for word in (unit, *words(name)) if word in _SECONDS]
    unix = [scale for scale in (1, 1e-3, 1e-6, 1e-9) if _UNIX_TIMES[0] < typical * scale < _UNIX_TIMES[1]]
    if not named and bare(name).startswith("date") and _SERIALS[0] < typical < _SERIALS[1]:
        return Clock(((times - earliest) * DAY).round(3))
    scale = (named + unix + [1.0])[0]
    elapsed = (times - earliest) * scale
    widths = (16, 32) if has_role(name, "time") else (8, 12, 16, 32)
    full = [2.0**bits for bits in widths if 2 ** (bits - 1) < np.nanmax(times) - min(earliest, 0) <= 2**bits]
    cycle = full[0] * scale if full and not (times % 1 > 0).any() else 0.0
    # A float holds a Unix time only to a fraction of a microsecond.
    return Clock(elapsed.round(6) if unix else elapsed, cycle, is_counter=True)


def _from_text(table: Table, column: int, time_format: str | None) -> Clock:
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
    ahead, cycle = np.zeros(len(texts)), 0.0
    if time_format and "%" in time_format:
        if " %Z" in time_format:
            texts, ahead = _without_zones(texts, codes, table, column)
        readings = [_parse(texts, time_format.replace(" %Z", ""))]
        cycle = next((span for fields, span in _CYCLES.items() if re.search(f"%[{fields}]", time_format)), 0)
    elif all(re.fullmatch(_ISO, text) for text in texts[:100]):  # which needs no respelling, so is quick
        readings = [_parse(texts, None)]
    else:
        texts, ahead = _without_zones(texts.str.strip("[]"), codes, table, column)
        texts = texts.str.replace(r"(:\d\d)[,:](\d{3,})$", r"\1.\2", regex=True)
        if texts.str.fullmatch(_CLOCK).all():
            times, cycle = _time_of_day(texts)
            readings = [times]
        elif texts.str.fullmatch(_HALF_DAY).all():
            readings, cycle = [_parse("2000-01-01 " + texts, "mixed")], DAY
        else:
            readings = _readings(texts)
    best = min(readings, key=lambda times: np.isnan(times).sum())
    if np.isnan(best).any():
        row = int(np.append(np.isnan(best), False)[codes].argmax())
        raise InputError(
            f"{table.place(row, column)}: cannot read the time {str(table.columns[column][row])[:40]!r}; "
            'correct it, or give its spelling, such as time_format = "%d/%m/%Y %H:%M:%S"; '
            'channel.clock = "ignore" makes each row a step'
        )
    if any(not np.isnan(other).any() and not np.array_equal(other, best) for other in readings):
        raise InputError(
            f"{table.place(0, column)}: the day or the month may come first in {texts[0]!r}; "
            'say which, such as time_format = "%d/%m/%Y %H:%M:%S"'
        )
    return Clock(np.append(best - ahead, np.nan)[codes], cycle)


def _without_zones(texts: Any, codes: np.ndarray, table: Table, column: int) -> tuple[Any, np.ndarray]:
    """The times without their zones' names, and the seconds by which summer time put each ahead.

    A name beside an offset, as in "+0200 CEST", adds nothing to it.
    """
    zones = texts.str.extract(rf"(?<![-+]\d{{4}})(?<![-+]\d\d:\d\d){_ZONE}(?![-+])")[0].replace("UTC", "GMT")
    standard = zones.replace(_SUMMER_TIMES)
    if standard.nunique() > 1:
        first, other = standard.dropna().unique()[:2]
        row = int(np.append(standard == other, False)[codes].argmax())
        raise InputError(
            f"{table.place(row, column)}: the time zone changes from {first} to {other}; write offsets "
            'such as +01:00, or set channel.clock = "ignore" to make each row a step'
        )
    return texts.str.replace(_ZONE, "", regex=True), 3600.0 * zones.isin(_SUMMER_TIMES).to_numpy()


def _time_of_day(texts: Any) -> tuple[np.ndarray, float]:
    """H:M:S, H:M, or M:S.f as network simulators write; and after how long those start again."""
    parts = texts.str.split(":", expand=True).astype(float).fillna(0).to_numpy()
    if parts.shape[1] == 2 and texts.str.contains(".", regex=False).any():
        times, cycle = parts @ [60, 1], 3600.0
    else:
        times, cycle = parts @ [3600, 60, 1][: parts.shape[1]], DAY
    return times, cycle * (times.max() <= cycle)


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
            warnings.simplefilter("ignore")  # of formats that pandas has to guess
            times = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return (times - times.min()).dt.total_seconds().to_numpy(float)
