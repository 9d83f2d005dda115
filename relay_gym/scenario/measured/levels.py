"""The one check of a link's values, whatever the layout: their unit, and the markers of lost packets."""

import re
from collections.abc import Sequence

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.measured.names import mentions_decibels, unit_in_name
from relay_gym.scenario.measured.traces import Series, Trace
from relay_gym.schema.values import MAX_MAGNITUDE

UNIT_NAMES = {"db": "dB", "dbm": "dBm"}
_APART = 70  # dB with no reading, which fading does not leave between the readings of a link
_SUSPECT = 25  # dB with no reading, beyond which one value that comes again and again gets a note
_THERMAL_NOISE = -174  # dBm in 1 Hz
_FAR_ABOVE = 1e4  # times a link's median: a value that is also above the power sent is a logger's marker


def as_power(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Values in a `unit` as linear powers. A negative amplitude stays negative, to be refused."""
    with np.errstate(over="ignore"):
        if unit in UNIT_NAMES:
            return 10 ** (values / 10)
        return values * np.abs(values) if unit == "amplitude" else values


def linear_values(trace: Trace, series: Series) -> np.ndarray:
    """A link's values as ratios, or in mW if they are received powers; NaN for a gap."""
    written, unit = trace.values(series), trace.keys.unit
    stated = (unit_in_name(trace.table.names[series.column]) or "dBm") if unit == "dbm" else None
    in_decibels = unit == "db" or stated in units.DECIBELS_OVER
    if trace.keys.missing or "missing" not in trace.keys.model_fields_set:
        (_check_decibels if in_decibels else _check_ratios)(trace, series, written)
    values = _milliwatts(written, stated) if stated else as_power(written, unit)
    if (wrong := (values < 0) | (values > MAX_MAGNITUDE)).any():
        index = int(wrong.argmax())
        fix = f"gains run from 0 to {MAX_MAGNITUDE:g}"
        if values[index] < 0:
            fix = 'for decibels set channel.unit = "dB", or "dBm" for received power'
        raise InputError(
            f"{trace.place(series, index)}: has the gain {values[index]:g}; {fix}. "
            f"If it marks a lost packet, {_set_missing(trace, written[index])}"
        )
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
    return "dBm" if any(re.search("(?i)db[mw]", text) for text in texts) else "dB"


def check_unit_is_given(trace: Trace, series: Sequence[Series]) -> None:
    if trace.keys.unit is None and (stated := stated_unit(trace, series)):
        raise InputError(
            f'{trace.table.source}: the header mentions {stated}; set channel.unit = "{stated}" (or "linear")'
        )


def check_unit(trace: Trace, series: Sequence[Series]) -> None:
    """Of the links of a replay."""
    check_unit_is_given(trace, series)
    names = " ".join(trace.table.names[each.column] for each in series)
    if trace.keys.unit is None and re.search("(?i)rss|rsrp|sin?r|signal|level|loss|power|pwr", names):
        trace.table.note("the values are taken as linear power gains; channel.unit sets another unit")
    if trace.keys.unit == "db" and stated_unit(trace, series) == "dBm":
        trace.table.note('the header mentions dBm; unit = "dB" takes it as sent at 0 dBm')
    if trace.keys.unit == "dbm" and trace.keys.measured_at is None and "measured_at" not in trace.roles:
        raise InputError(
            'channel.measured_at: is missing; unit = "dBm" needs the power that was sent, such as "0 dBm"'
        )


def path_gains(trace: Trace, series: Series, levels: np.ndarray) -> np.ndarray:
    """Received powers over the power sent. Values in other units are gains already."""
    if np.isnan(levels).all():
        table = trace.table
        raise InputError(
            f"{table.source}: column {series.column + 1} is headed {table.names[series.column]!r} "
            "but has no values"
        )
    if trace.keys.unit != "dbm":
        return levels
    gains = levels / _power_sent(trace, series, levels)
    if np.nanmax(gains) >= 1 and (odd := gains >= max(1, _FAR_ABOVE * np.nanmedian(gains))).any():
        value = trace.values(series)[odd.argmax()]
        raise InputError(
            f"{trace.place(series, int(odd.argmax()))}: {value:g} is no less than was sent; "
            f"if it marks a lost packet, {_set_missing(trace, value)}"
        )
    return gains


def _power_sent(trace: Trace, series: Series, levels: np.ndarray) -> np.ndarray | float:
    """In mW, for each of a link's values."""
    given = trace.keys.measured_at
    if "measured_at" not in trace.roles:
        return given or 1.0
    column = series._replace(column=trace.roles["measured_at"])
    name, written = trace.table.names[column.column], trace.table.numbers(column.column)[series.rows]
    if given is not None:
        if len(np.unique(written[~np.isnan(written)])) > 1:
            raise InputError(
                f"{trace.place(column, 0)}: the power sent varies; "
                "remove channel.measured_at to use this column, or pick one power with channel.where"
            )
        return given
    unit = unit_in_name(name) or "dBm"
    trace.table.note(f"the power sent is read from column {column.column + 1} ({name}), in {unit}")
    sent = _milliwatts(written, unit)
    if (wrong := ~np.isnan(levels) & ((sent <= 0) | (sent > MAX_MAGNITUDE))).any():
        raise InputError(
            f"{trace.place(column, int(wrong.argmax()))}: {written[wrong][0]:g} {unit} is no power "
            "to send at; correct it, or pick other rows with channel.where"
        )
    return np.where(sent > 0, sent, np.nan)


def _milliwatts(values: np.ndarray, unit: str) -> np.ndarray:
    linear = as_power(values, "db") if unit in units.DECIBELS_OVER else values
    return linear * units.MILLIWATTS[units.linear_unit(unit)]


def _check_decibels(trace: Trace, series: Series, decibels: np.ndarray) -> None:
    """Refuse readings that lie far apart from the link's others, or that no receiver could measure."""
    levels, counts = np.unique(decibels[np.isfinite(decibels)], return_counts=True)
    if len(levels) == 1 and levels[0] < _THERMAL_NOISE and trace.keys.unit == "dbm":
        odd, problem = levels, "is all that this link has, and is below thermal noise"
    elif len(levels) > 1 and (apart := np.diff(levels).max()) > _SUSPECT:
        edge = int(np.diff(levels).argmax()) + 1
        is_low = (edge, counts[:edge].sum()) <= (len(levels) - edge, counts[edge:].sum())
        odd = levels[:edge] if is_low else levels[edge:]
        problem = f"is {apart:.0f} dB {'below' if is_low else 'above'} the link's other values"
        if apart < _APART:
            if len(odd) == 1 and counts[0 if is_low else -1] > 2 and len(levels) > 3:
                fix = _set_missing(trace, odd[0])
                trace.table.note(
                    f"{odd[0]:g} lies apart from the other values; if it marks a lost packet, {fix}"
                )
            return
    else:
        return
    _refuse_marker(trace, series, odd, problem)


def _check_ratios(trace: Trace, series: Series, ratios: np.ndarray) -> None:
    """Only a few values far above the rest are odd, as 0 and the values near it are outages."""
    levels = ratios[:: 1 + len(ratios) // 10_000]
    levels = levels[levels > 0]
    if len(np.unique(levels)) < 4:
        return
    if (odd := ratios / 10 ** (_APART / 10) > np.quantile(levels, 0.95, method="lower")).any():
        _refuse_marker(trace, series, np.unique(ratios[odd]), f"is over {_APART} dB above most values")


def _refuse_marker(trace: Trace, series: Series, odd: np.ndarray, problem: str) -> None:
    values = trace.values(series)
    index = int(np.isin(values, odd).argmax())
    raise InputError(
        f"{trace.place(series, index)}: {values[index]:g} {problem}; if it marks a lost packet, "
        f"{_set_missing(trace, *odd[:8])}; if it was measured, set channel.missing = []"
    )


def _set_missing(trace: Trace, *values: float) -> str:
    marks = [repr(float(value)).removesuffix(".0") for value in (*trace.keys.missing, *values)]
    return "set channel.missing = " + (marks[0] if len(marks) == 1 else f"[{', '.join(marks)}]")
