"""Numbers, gains and matrices as people type them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

Matrix = tuple[tuple[float, ...], ...]

MAX_MAGNITUDE = 1e30
MAX_DECIBELS = 300
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def plain(text: str) -> str:
    """Undo a word processor's minus signs and no-break spaces."""
    return re.sub(r"\s+", " ", re.sub("[\u2212\u2013]", "-", text)).strip()


def keyword(value: Any) -> Any:
    """A choice in any case, with spaces or underscores for hyphens."""
    return re.sub("[ _]", "-", plain(value).lower()) if isinstance(value, str) else value


def number(value: Any) -> float:
    if type(value) is float and math.isfinite(value):  # most are, and a file may hold 100,000
        return value
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, str):
        value = plain(value)
        if DECIMAL_COMMA.fullmatch(value):
            raise ValueError(
                f"the comma in {value!r} is ambiguous; write {value.replace(',', '.')} "
                "with a decimal point, and no thousands separator"
            )
    try:
        if isinstance(value, bool | np.bool_ | np.complexfloating):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        shown = repr(value[:40]) if isinstance(value, str) else f"a {type(value).__name__}"
        raise ValueError(f"expected a number such as 0.95, got {shown}") from None
    if not math.isfinite(result):
        raise ValueError(f"expected a finite number, got {result}")
    return result


def whole(value: Any) -> int:
    result = number(value)
    if not result.is_integer():
        raise ValueError(f"expected a whole number, got {result}")
    return int(result)


def ratio(value: Any) -> float:
    """A linear power ratio, from a number or a text such as "6 dB"."""
    if isinstance(value, str) and plain(value).lower().endswith("db"):
        decibels = number(plain(value)[:-2])
        if decibels > MAX_DECIBELS:
            raise ValueError(f"{decibels:g} dB is out of range; the limit is {MAX_DECIBELS} dB")
        return 10 ** (decibels / 10)
    result = number(value)
    if result < 0:
        raise ValueError(f'must not be negative; for decibels write "{result:g} dB"')
    return result


def gain(value: Any) -> float:
    """A mean power gain; a perfect link has an infinite one."""
    if np.isscalar(value) and keyword(value) in ("perfect", "inf", math.inf):
        return math.inf
    return ratio(value)


def items(value: Any) -> list[Any]:
    """The entries of a list, of a single value, or of a text such as "[1 0.5]"."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return list(value)
    if not isinstance(value, str):
        return [value]
    text = plain(value)
    words = re.sub(r"(?i) db", "dB", text).strip("[]() ").split()
    if (len(words) > 1 or text[:1] not in "[(") and any(DECIMAL_COMMA.fullmatch(w) for w in words):
        raise ValueError(
            f"the comma in {text[:40]!r} is ambiguous; use decimal points, and ', ' between entries"
        )
    return [entry for word in words for entry in word.split(",") if entry]


def depth(value: Any) -> int:
    """How deeply lists are nested. A text counts as the row or the matrix that it spells."""
    if isinstance(value, str):
        return 2 if _has_rows(value) else int(len(items(value)) > 1 or "[" in value)
    if isinstance(value, list | tuple):
        return 1 + max((depth(entry) for entry in value if type(entry) is not float), default=0)
    return value.ndim if isinstance(value, np.ndarray) else 0


def row(value: Any) -> tuple[float, ...]:
    entries = items(value)
    if len(entries) == 1 and isinstance(entries[0], list | tuple):
        entries = list(entries[0])
    return tuple(number(entry) for entry in entries)


def matrix(value: Any) -> Matrix:
    """A number, a list of rows, or a text such as "[1.1 0.2; 0.2 0.8]"."""
    if isinstance(value, Mapping):
        raise ValueError("expected a number or a list of rows, got a table")
    if isinstance(value, str):
        value = [line for line in re.split(r";|\n|\]\s*,?\s*(?=\[)", value) if line.strip("[] \t\r")]
    rows = tuple(row(line) for line in items(value))
    if not rows or len({len(line) for line in rows}) != 1:
        raise ValueError("give a number, or rows of equal length such as [[1.1, 0.2], [0.2, 0.8]]")
    return rows


def _has_rows(value: Any) -> bool:
    if isinstance(value, str):
        return bool(re.search(r";|\]\s*,?\s*\[", value))
    return any(isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry) for entry in items(value))


def row_or_rows(value: Any) -> tuple[float, ...] | Matrix:
    """A row for one output, however it is bracketed, and a matrix for several."""
    rows = matrix(value) if _has_rows(value) else (row(value),)
    if np.abs(rows).max(initial=0) > MAX_MAGNITUDE:
        raise ValueError(f"has an entry beyond the limit of {MAX_MAGNITUDE:g}; use larger units")
    return rows[0] if len(rows) == 1 else rows


def variance(value: Any) -> float | Matrix:
    """A number, a matrix, or a list that stands for a diagonal matrix."""
    if isinstance(value, str) and not re.search(r"[\[;]|\d,? +\d", value):
        value = number(value)
    array = np.array(row_or_rows(value))
    if array.size == 1:
        return array.item()
    return matrix(np.diag(array) if array.ndim == 1 else array)


def node_name(value: Any) -> str:
    """Names are text, so that "007" is not "7"; a whole number stands for its digits."""
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not str(value).strip():
        raise ValueError('expected a name in quotes, such as "20"')
    return unicodedata.normalize("NFKC", str(value)).strip()
