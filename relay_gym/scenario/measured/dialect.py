"""The dialect of a text table, judged from its first lines: separator, titles, header and decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from relay_gym.errors import InputError
from relay_gym.scenario.measured.names import ROLES, has_role
from relay_gym.schema import values

NUMBER = re.compile(r"(?i)[-+]?((\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?|inf)( ?(dbm?|%))?")
TIMESTAMP = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([T _].*)?|.*\b\d{1,2}:\d\d(:\d\d\b.*)?")
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?", "-", "--")
COMMENT = r"[ \t]*(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!)|%(?![,;\t])|//|```)"
_SAMPLED_ROWS = 40

Cells = list[str]


class Dialect(NamedTuple):
    separator: str  # " " stands for any white space
    start: int  # the index of the line at which the rows start
    names: list[str]  # of the columns; empty with no header
    remarks: list[str]  # titles and comments
    sample: list[Cells]  # some of the rows
    decimal_comma: bool
    notes: list[str]  # what was assumed


def _split(line: str, separator: str) -> Cells:
    line = line.replace("\t", " ") if separator == " " else line
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or TIMESTAMP.fullmatch(cell[:60]))


def find_dialect(where: str, lines: list[str], *, header: bool | None, nodes: Collection[str]) -> Dialect:
    """The dialect of a file that starts with these lines.

    `header` is the user's word on whether a first row of numbers names the columns. Without it, such a row
    does if it is 0, 1, 2, ... as pandas writes, or holds the names of the scenario's `nodes`.
    """
    content = [i for i, line in enumerate(lines) if line.strip(' \t,;|"') and not re.match(COMMENT, line)]
    separator = _separator([lines[i] for i in content[-_SAMPLED_ROWS:]])
    rows = {}
    for i in content:
        try:
            rows[i] = _trimmed(_split(lines[i], separator))
        except csv.Error as error:
            raise InputError(f"{where}, line {i + 1}: {error}; save the table as CSV") from None
    start = _first_row(rows)
    if start is None:
        raise InputError(f"{where}: no rows of numbers found; give one row per line")
    sample = [cells for i, cells in rows.items() if i >= start]
    notes = []
    headed = bool(_column_names(lines[:start], separator, sample))
    if header is None and not headed and len(sample) > 1 and _names_columns(where, sample, nodes):
        header = True
        notes.append(f"{where}: line {start + 1} is taken as a header; set header = false if it holds values")
    if header and not headed and len(sample) > 1:
        start, sample = content[content.index(start) + 1], sample[1:]
    while start and _is_gap(lines[start - 1], separator):
        start -= 1
    names = [] if header is False else _column_names(lines[:start], separator, sample)
    remarks = [line for line in lines[:start] if line.strip()]
    return Dialect(separator, start, names, remarks, sample, _uses_decimal_comma(sample), notes)


def _trimmed(cells: Cells) -> Cells:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """The first mark that most lines hold outside quotes. The last lines count most, as titles come first."""
    lines = [re.sub(r'"[^"]*"', "x", line[:2000]).strip(" ") for line in lines[len(lines) // 2 :]]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    if lines and re.fullmatch(r"[-\d]+,\d+( +[-\d]+,\d+)+", lines[-1]):
        return " "
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in lines) > len(lines) or (lines and mark in lines[-1]):
            return mark
    return " "


def _first_row(rows: dict[int, Cells]) -> int | None:
    """The first line that is mostly values, leaving aside the columns in which the last lines hold text."""
    with_values = [i for i, cells in rows.items() if any(map(is_value, cells))]
    last = [rows[i] for i in with_values[len(with_values) // 2 :][-_SAMPLED_ROWS:]]
    texts = Counter(j for cells in last for j, cell in enumerate(cells) if _is_text(cell))
    widths = {len(cells) for cells in last}
    for i in with_values:
        cells = [cell for j, cell in enumerate(rows[i]) if 2 * texts[j] <= len(last)]
        text = sum(map(_is_text, cells))
        is_title = text and len(rows[i]) not in widths  # such as the line of JSON that starts a K7 file
        if not is_title and sum(map(is_value, cells)) >= max(text, 1):
            return i
    return None


def _is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def _is_gap(line: str, separator: str) -> bool:
    """A row with no value in it. One of dashes is more likely a rule, or a header's units."""
    cells = _split(line, separator)
    return all(cell.lower() in MISSING and cell not in ("-", "--") for cell in cells)


def _names_columns(where: str, sample: list[Cells], nodes: Collection[str]) -> bool:
    """Whether the first of these rows is a header, although it is mostly numbers."""
    margin = min(next((j for j, cell in enumerate(cells) if cell), 0) for cells in sample)
    first, others = sample[0][margin:], [cell for cells in sample[1:] for cell in cells[margin:]]
    texts = [cell for cell in first if _is_text(cell)]
    if texts and all(has_role(cell, *ROLES) for cell in texts) and texts[0] not in others:
        return True
    counted = first if first[0] else first[1:]  # pandas leaves its index unnamed
    is_range = counted == [str(j) for j in range(len(counted))]
    named = set(counted) & set(nodes)  # unlike a log's first row, a header's names do not come again
    is_nodes = len(named) > 1 and not named & set(others) and all(c.isdigit() or _is_text(c) for c in counted)
    if not is_range and not is_nodes:
        return False
    if first[0] and all(cell.isdigit() for cell in others if cell):
        if len(first) == 1:
            return False
        raise InputError(
            f"{where}: the first row, {', '.join(first[:5])}, may be a header or values; "
            "set header = true or false"
        )
    return True


def _column_names(above: list[str], separator: str, sample: list[Cells]) -> list[str]:
    """From the lines just above the rows that have a cell for each column: names, and perhaps units."""
    width = max(map(len, sample))
    least = Counter(map(len, sample)).most_common(1)[0][0]
    header: list[Cells] = []
    plain = [line for line in above if not re.match(COMMENT, line)]
    for lines in (plain, [re.sub(COMMENT + "[#% ]*", "", line, count=1) for line in above[-8:]]):
        for line in reversed(lines):
            if not re.search(r"[^\W_]", line):  # an empty line or a rule
                if header:
                    break
                continue
            cells = _header_cells(line, separator, width)
            if len(cells) == width - 1 > 1 and not header and _counts_from_one(sample):
                cells = ["", *cells]  # R does not name its column of row numbers
            overhangs = lines is plain and not header and separator != " " and len(cells) > width
            if not (least <= len(cells) <= width or overhangs) or (header and len(cells) != len(header[0])):
                break
            header.insert(0, cells)
        if header:
            break
    return [values.plain(" ".join(column)).removesuffix(" -") for column in zip(*header, strict=True)]


def _header_cells(line: str, separator: str, width: int) -> Cells:
    """A header of columns split by spaces may use commas itself, and have spaces within its names."""
    cells = _trimmed(_split(line, separator))
    if separator != " " or len(cells) == width:
        return cells
    if width == 1:
        return [line.strip(' "')]
    line = re.sub(r"(?i)\bdate\s+time\b", "datetime", line)  # as their cells were joined
    for pattern in (r"\s+", r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[\d]|dBm?\b)"):
        if len(parts := re.split(pattern, line.strip())) == width:
            return parts
    return cells


def _counts_from_one(sample: list[Cells]) -> bool:
    return len(sample) > 1 and all(cells[:1] == [str(i + 1)] for i, cells in enumerate(sample))


def _uses_decimal_comma(sample: list[Cells]) -> bool:
    """Commas are decimal if no number has a point and some number cannot be a thousands group."""
    numbers = [cell for cells in sample for cell in cells if NUMBER.fullmatch(cell) and cell.count(".") < 2]
    with_comma = [cell for cell in numbers if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in with_comma)
    return not grouped and not any("." in cell for cell in numbers)
