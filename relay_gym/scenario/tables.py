"""Tables of measurements from CSV or NPY files."""

import csv
import io
import itertools
import re
from pathlib import Path

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import values
from relay_gym.scenario.files import decode, read_bytes

MAX_BYTES = 256 * 2**20


def read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """The numbers as (rows, columns), and the column names if the file has a header."""
    data = read_bytes(path, MAX_BYTES, "use a shorter recording")
    if data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return _read_npy(path, data), []
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a spreadsheet or an archive; save the table as CSV or NPY")
    return _read_csv(path, decode(data))


def _read_npy(path: Path, data: bytes) -> np.ndarray:
    try:
        table = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path}: not a complete NPY array of numbers ({error})") from None
    if table.dtype.kind not in "fiu" or table.ndim not in (1, 2) or not table.size:
        raise InputError(f"{path}: expected real numbers as (rows, columns), got {table.dtype} {table.shape}")
    return table.astype(float).reshape(len(table), -1)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", cell))


def _read_csv(path: Path, text: str) -> tuple[np.ndarray, list[str]]:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith("#")
    ]
    sample = lines[-1][1] if lines else ""
    separator = next((mark for mark in ";\t|," if mark in sample), " ")
    if separator == "," and re.fullmatch(r"[-\d]+,\d+( +[-\d]+,\d+)+", sample.strip()):
        separator = " "
    rows = []
    for number, line in lines:
        try:
            parts = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}; save the table as CSV") from None
        cells = [values.plain(cell).lstrip("'") for cell in parts]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))

    # Titles and the header are the lines above the first one that is mostly numbers.
    first = next(
        (i for i, (_, c) in enumerate(rows) if c and 2 * sum(map(_is_number, c)) >= sum(map(bool, c))), None
    )
    if first is None:
        raise InputError(f"{path}: no rows of numbers found; give one row per line")
    margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows[first:])
    body = [(number, cells[margin:]) for number, cells in rows[first:]]
    width = len(body[0][1])
    header = _column_names(path, [cells[margin:] for _, cells in rows[:first]], width, separator)
    decimal_comma = _uses_decimal_comma(path, body)
    table = np.empty((len(body), width))
    for i, (number, cells) in enumerate(body):
        if len(cells) != width:
            raise InputError(f"{path}, line {number}: {len(cells)} values, but line {body[0][0]} has {width}")
        for j, cell in enumerate(cells):
            try:
                table[i, j] = values.number(cell.replace(",", ".") if decimal_comma else cell)
            except ValueError as error:
                raise InputError(f"{path}, line {number}, column {j + 1}: {error}") from None
    return table, header


def _column_names(path: Path, above: list[list[str]], width: int, separator: str) -> list[str]:
    """From the lines just above the numbers that have a cell for each column: names, and perhaps units."""
    if above and len(above[-1]) > width and separator != " ":
        raise InputError(f"{path}: column {width + 1} is headed {above[-1][width]!r} but has no values")
    header = list(itertools.takewhile(lambda cells: len(cells) == width, reversed(above)))[::-1]
    return [" ".join(column).strip() for column in zip(*header, strict=True)]


def _uses_decimal_comma(path: Path, body: list[tuple[int, list[str]]]) -> bool:
    """Commas are decimal if no cell has a point and some cell cannot be a thousands group."""
    with_comma = [(number, cell) for number, cells in body for cell in cells if "," in cell]
    if not with_comma:
        return False
    mixed = any("." in cell for _, cells in body for cell in cells)
    if mixed or all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f"{path}, line {number}: the comma in {cell!r} is ambiguous; "
            "use decimal points and no thousands separators"
        )
    return True
