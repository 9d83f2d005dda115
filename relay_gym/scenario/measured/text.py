"""Text tables. `dialect` judges the first lines, and pandas parses the rest."""

import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.runtime.memory import check_memory
from relay_gym.runtime.progress import task
from relay_gym.scenario.files import decode
from relay_gym.scenario.measured.dialect import COMMENT, MISSING, Dialect, find_dialect, is_value
from relay_gym.scenario.measured.names import has_role
from relay_gym.scenario.measured.table import MAX_VALUES, Table

MAX_COLUMNS = 20_000
_HEAD_LINES, _HEAD_BYTES, _HEAD_CELLS = 1000, 2**18, 50
_BYTES_PER_CELL = 24  # while pandas parses
_STRAY_BYTES = 5  # control characters in the first thousand bytes; more mean a binary file
_GAP_MARKS = sorted({spell(mark) for mark in (*MISSING, "NaN") for spell in (str, str.upper, str.title)})


class Expected(NamedTuple):
    """What the caller knows of a table before it is read."""

    header: bool | None = None  # whether a first row of numbers names the columns
    nodes: Collection[str] = ()  # the names of nodes, which may head columns
    links: int | None = None  # for gains, how many links there are (0 if unknown); each may have a row
    gaps: bool = False  # whether gaps are, so that any empty row is one
    text_columns: Callable[[list[str]], Collection[int]] = lambda names: ()  # where "007" is not 7
    picked: Sequence[str | int] = ()  # the links that the user listed, by name or by position
    axis: Sequence[str] = ()  # patterns for the name of a vector that labels a matrix's rows
    curves: bool = False  # whether the columns of such a matrix go by its name, as "BLER 0"

    def has_row_per_link(self, rows: int, columns: int) -> bool:
        """Of a table with no names. Positions pick rows if those are far fewer than the columns."""
        picks_rows = all(str(each).isdecimal() and int(each) < rows for each in self.picked)
        return columns > rows and (
            rows == self.links or (bool(self.picked) and picks_rows and columns > 3 * rows)
        )


def read_text(source: str, data: bytes, expected: Expected) -> Table:
    _check_size(source, max(data.count(b"\n"), data.count(b"\r")), 1)
    data = _as_utf8(source, data)
    dialect = find_dialect(source, _head(data), header=expected.header, nodes=expected.nodes)
    body = _body(data, dialect)
    if expected.links is not None and _has_row_per_link(dialect, body, expected):
        return _parse_rows(source, data, body, dialect)
    return _parse(source, body, dialect, expected)


def _check_size(source: str, rows: int, columns: int) -> None:
    """Before the rows are parsed, as a cell then takes many times the bytes of its text."""
    if rows > MAX_VALUES + _HEAD_LINES or rows * columns > 2 * MAX_VALUES:
        raise InputError(
            f"{source}: its {rows:,} rows are above the limit of {MAX_VALUES:,} rows, or of "
            f"{2 * MAX_VALUES:,} cells; use a shorter recording"
        )
    check_memory(f"{source}: the number of rows", rows, _BYTES_PER_CELL * (columns + 1))


def _as_utf8(source: str, data: bytes) -> bytes:
    """With Unix line ends, and with one spelling of each accent, digit, space and minus sign."""
    if data.isascii() and b"\0" not in data[:4]:
        data = data.rstrip(b"\x1a\0")
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    else:
        text = unicodedata.normalize("NFKC", decode(data))
        data = text.replace("\u2212", "-").replace("\u2013", "-").encode(errors="replace")
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", data[:1000])) > _STRAY_BYTES:
        raise InputError(
            f"{source}: holds bytes that are not text; give CSV, NPY, NPZ or MAT, or gzip of one"
        )
    return data.replace(b"\0", b"")


def _head(data: bytes) -> list[str]:
    """Whole lines from the start; a few even if they are long, as with a row per link."""
    file, lines = io.BytesIO(data), list[str]()
    while len(lines) < _HEAD_LINES and (file.tell() < _HEAD_BYTES or len(lines) < 8):
        if not (line := file.readline()):
            break
        if len(line) > _HEAD_BYTES:
            line = re.sub(rb"[,;| \t]+[^,;| \t]*$", b"", line[:2000])
            line = re.match(rb"([^,;| \t]*[,;| \t]*){0,%d}" % _HEAD_CELLS, line)[0]  # type: ignore[index]
        lines.append(_join_date_and_time(line.rstrip(b"\n")).decode(errors="replace"))
    return lines


def _join_date_and_time(text: bytes) -> bytes:
    """So that the space within a timestamp is not taken to separate columns."""
    return re.sub(rb"(?<=\d) (?=\d\d?:\d\d:\d\d)(?<=[-/.]\d\d )", b"T", text)


def _body(data: bytes, dialect: Dialect) -> bytes:
    """The rows. Comments and repeats of the header become empty lines, so that lines keep their numbers."""
    body = data.split(b"\n", dialect.start)[-1]
    if any(mark in body for mark in (b"#", b"%", b"/", b"`")):
        body = re.sub(b"\n" + COMMENT.encode() + b".*", b"\n", body)
    if dialect.names and re.search("[A-Za-z]", dialect.remarks[-1]):
        body = body.replace(b"\n%b\n" % dialect.remarks[-1].encode(), b"\n\n")
    return _join_date_and_time(body) if dialect.separator == " " and b":" in body else body


def _label_columns(dialect: Dialect) -> int:
    """How many leading columns would name the links, if each row were one."""
    if len(dialect.names) > 2 and has_role(dialect.names[0], "from") and has_role(dialect.names[1], "to"):
        return 2
    is_label = all(cells and cells[0] and not is_value(cells[0]) for cells in dialect.sample)
    return int(is_label or (bool(dialect.names) and has_role(dialect.names[0], "from")))


def _has_row_per_link(dialect: Dialect, body: bytes, expected: Expected) -> bool:
    labels, width = _label_columns(dialect), min(map(len, dialect.sample))
    if any(has_role(name, "value", "time") for name in dialect.names[labels:]):
        return False
    if labels:
        names = [tuple(cells[:labels]) for cells in dialect.sample]
        numbered = all(not name or re.search(r"\d", name) for name in dialect.names[labels:])
        distinct = len(set(names)) == len(names) and names[0][0].lower() not in MISSING
        return distinct and numbered and (width > len(names) or len(names) == expected.links)
    if any(re.search("[A-Za-z]", name) for name in dialect.names) or width <= (expected.links or 0) + 1:
        return False
    return expected.has_row_per_link(body.strip().count(b"\n") + 1, width)


def _parse_rows(source: str, data: bytes, body: bytes, dialect: Dialect) -> Table:
    """A row per link, as a table with a column for each. A header of numbers or dates gives the times."""
    labels, separator = _label_columns(dialect), dialect.separator.encode()
    lines = [line for line in body.split(b"\n") if line.strip(b' \t,;|"')]
    spaced = separator == b" "
    timed = bool(dialect.names) and all(map(is_value, dialect.names[labels:]))
    if timed:
        lines.insert(0, data.split(b"\n", dialect.start)[dialect.start - 1].lstrip(b"#% "))
    steps = len(lines[0].split(None, MAX_VALUES + _HEAD_LINES)) if spaced else lines[0].count(separator)
    _check_size(source, steps, len(lines))
    names, columns = [], []
    for line in lines:
        line = b" ".join(line.split()) if spaced else line
        *label, cells = line.split(separator, labels)
        names.append(" -> ".join(part.decode().strip(" \"'") for part in label))
        frame = _read_csv(source, cells.replace(separator, b"\n") + b"\n", dialect, 1, [])
        columns.append(_cells(frame[0]))
        if len(columns[-1]) != len(columns[0]):
            raise InputError(
                f"{source}: row {len(columns)} has {len(columns[-1])} values, but the first has "
                f"{len(columns[0])}; give every link a cell for each step, empty for a gap"
            )
    if timed:
        names[0] = "time"
    places = labels + 1 + np.arange(len(columns[0]))
    table = Table(source, names, columns, places, "column", dialect.remarks, dialect.decimal_comma)
    ends_with_separator = all(line.rstrip().endswith(separator) for line in lines)
    return table.rows(places < places[-1]) if ends_with_separator else table


def _cells(series: Any) -> Any:
    """A data frame's column as a `Table` holds it."""
    import pandas as pd

    if series.dtype.kind in "fiu":
        return series.to_numpy()
    return pd.Categorical.from_codes(*pd.factorize(series))  # in order of appearance, which needs no sort


def _parse(source: str, body: bytes, dialect: Dialect, expected: Expected) -> Table:
    width = max(len(dialect.names), *map(len, dialect.sample))
    used = [j for j in range(width) if _is_used(dialect, j)]
    names = [dialect.names[j] if j < len(dialect.names) else "" for j in range(width)]
    text_columns = [used[j] for j in expected.text_columns([names[j] for j in used]) if j < len(used)]
    _check_size(source, rows := body.count(b"\n"), width)
    try:
        frame = _read_csv(source, body, dialect, width + 1, text_columns)
    except InputError:  # some line may be longer than those that were sampled
        width = max(_cell_count(line, dialect.separator) for line in body.split(b"\n"))
        _check_size(source, rows, min(width, MAX_COLUMNS))
        frame = _read_csv(source, body, dialect, width + 1, text_columns)
    names += [""] * (frame.shape[1] - len(names))
    present = frame.notna().to_numpy()
    filled = present.any(axis=0)
    used = [j for j, name in enumerate(names) if filled[j] or name]
    if not filled.any():
        raise InputError(f"{source}: no rows of numbers found; give one row per line")
    columns = [_cells(frame[j]) for j in used]
    lines = dialect.start + 1 + np.arange(len(frame))
    remarks = [*dialect.remarks, *(cell for cell in dialect.sample[0] if re.search(r"\d ?dBm?$", cell))]
    table = Table(source, [names[j] for j in used], columns, lines, "line", remarks, dialect.decimal_comma)
    table.notes.extend(dialect.notes)
    last = int(np.flatnonzero(filled)[-1])
    if present[:, last].all():
        return table
    return _without_blank_lines(table, body.split(b"\n"), present[:, : last + 1], dialect, expected)


def _is_used(dialect: Dialect, column: int) -> bool:
    """Margins, and the space within a double bar, are columns with no name and no values."""
    return any(column < len(cells) and cells[column] for cells in (dialect.names, *dialect.sample))


def _cell_count(line: bytes, separator: str) -> int:
    return len(line.split(None, MAX_COLUMNS)) if separator == " " else line.count(separator.encode()) + 1


class _Watched(io.BytesIO):
    """Bytes that report how many have been read."""

    advance: Callable[[float], None]

    def read1(self, size: int | None = -1, /) -> bytes:
        self.advance(len(chunk := super().read1(size)))
        return chunk

    def read(self, size: int | None = -1, /) -> bytes:
        self.advance(len(chunk := super().read(size)))
        return chunk


def _read_csv(source: str, body: bytes, dialect: Dialect, width: int, text_columns: list[int]) -> Any:
    """A data frame with a row for every line, empty ones included."""
    import pandas as pd

    if width > MAX_COLUMNS:
        raise InputError(
            f"{source}: has more columns than the limit of {MAX_COLUMNS:,}; "
            "give a row for each step, or one for each link that is not perfect"
        )
    with task(f"reading {source}", len(body)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `Table.numbers` names the cell
        warnings.simplefilter("error", pd.errors.ParserWarning)
        file = _Watched(body)
        file.advance = advance
        try:
            return pd.read_csv(
                file,
                sep=r"\s+" if dialect.separator == " " else dialect.separator,
                header=None,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(text_columns, object),
                decimal="," if dialect.decimal_comma else ".",
                keep_default_na=False,
                na_values={j: [""] if j in text_columns else _GAP_MARKS for j in range(width)},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning):
            raise InputError(f"{source}: a quotation mark is never closed; save the table as CSV") from None


def _without_blank_lines(
    table: Table, lines: list[bytes], present: np.ndarray, dialect: Dialect, expected: Expected
) -> Table:
    """Tell gaps from lines that only space the table out, and find any line that is cut short.

    `present` is (lines, columns), true where a cell has a value.
    """
    separator, width = dialect.separator, present.shape[1]
    has_value = np.asarray(present.any(axis=1))
    blank, empty = np.zeros((2, len(present)), dtype=bool)  # no cells at all; cells with nothing in them
    for i in np.flatnonzero(~has_value):
        blank[i] = not lines[i].strip(b" " if separator == "\t" else None)
        empty[i] = not blank[i] and not lines[i].strip(b' \t,;|"')
    inside = np.maximum.accumulate(has_value) & np.maximum.accumulate(has_value[::-1])[::-1]
    if len(table.columns) == 1 and (blank & inside).any():  # a single column's empty cell is a blank line
        if expected.gaps:
            blank &= ~inside
        else:
            table.note("blank lines were skipped; set `gaps` if they are gaps")
    if not expected.gaps and empty.any():
        # A spreadsheet pads a table with empty rows, and a double-spaced one has one after every row.
        kept = empty[~blank]
        kept = kept[np.argmin(kept) :]
        double_spaced = len(kept) > 3 and kept[1::2].all() and not kept[::2].any() and kept[-1]
        padding = empty if double_spaced else empty & ~inside
        if padding.any():
            table.note(f"{padding.sum()} empty rows were skipped; set `gaps` if they are gaps")
        blank |= padding
    for i in np.flatnonzero(has_value & ~present[:, -1]):
        if (count := _cell_count(lines[i], separator)) < width:
            full = table.lines[present[:, -1].argmax()]
            uneven = f"{table.source}, line {table.lines[i]}: {count} values, but line {full} has {width}"
            table = replace(table, uneven=uneven)
            break
    return table.rows(~blank)
