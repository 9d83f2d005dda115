"""One table from any source: a text file, an NPY, NPZ or MAT file, an array, a mapping or a data frame."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.binary import UNREADABLE, read_arrays, unpacked
from relay_gym.scenario.measured.names import has_role, listed, matching
from relay_gym.scenario.measured.table import Table
from relay_gym.scenario.measured.text import MAX_COLUMNS, Expected, read_text


def read_table(source: Any, key: str, expected: Expected, variable: str | None = None) -> Table:
    """`key` is the scenario's key for the source, and `variable` names an array in an NPZ or MAT file."""
    if isinstance(source, str | os.PathLike):
        try:
            data = unpacked(Path(source))
            if (found := read_arrays(Path(source), data)) is not None:
                return _from_arrays(str(source), found, expected, variable)
            if variable is not None:
                raise InputError(f"{source}: `variable` applies only to NPZ and MAT files; use `columns`")
            return read_text(str(source), data, expected)
        except MemoryError:
            raise InputError(f"{source}: does not fit in memory; use a shorter recording") from None
    try:
        if isinstance(source, Mapping) or hasattr(source, "columns"):
            arrays = {str(name): np.asarray(source[name]) for name in source}
            arrays |= _index_columns(source, list(arrays))
        elif hasattr(source, "to_frame") and _index_columns(source, []):
            arrays = {"": np.asarray(source)} | _index_columns(source, [])
        else:
            arrays = {"": source if isinstance(source, np.ndarray) else np.array(source, dtype=float)}
    except (TypeError, ValueError):
        raise InputError(f"{key}: give a file name, or an array of (steps, links)") from None
    return _from_arrays(key, arrays, expected, variable)


def _index_columns(frame: Any, names: list[str]) -> dict[str, np.ndarray]:
    """The levels of a data frame's index that hold times or nodes. They come last, to keep positions."""
    found = {}
    levels = getattr(getattr(frame, "index", None), "nlevels", 0)
    for level in (frame.index.get_level_values(i) for i in range(levels)):
        times = level.to_timestamp() if hasattr(level, "to_timestamp") else level
        if times.dtype.kind in "Mm" and not any(has_role(name, "time") for name in names):
            found["time"] = np.asarray(times)
        elif str(level.name) not in names and has_role(str(level.name), "time", "counter", "from", "to"):
            found[str(level.name)] = np.asarray(level)
    return found


def _from_arrays(
    source: str, arrays: dict[str, np.ndarray], expected: Expected, variable: str | None
) -> Table:
    """The one matrix among the arrays, or else the vectors as named columns."""
    unreadable = [name for name, array in arrays.items() if array is UNREADABLE]
    if variable is not None and variable not in arrays:
        raise InputError(f"{source}: has no variable {variable!r}; give one of {listed(list(arrays))}")
    arrays = {name: array for name, array in arrays.items() if array.size > 1 or name == variable} or arrays
    if len(arrays) == 1 or variable is not None:
        records = arrays[variable or next(iter(arrays))]
        if records.dtype.names:
            arrays, variable = {name: records[name] for name in records.dtype.names}, None
    matrices = [name for name, array in arrays.items() if np.squeeze(array).ndim > 1]
    if variable is not None or len(arrays) == 1 or len(matrices) == 1:
        name = (matrices or list(arrays))[0] if variable is None else variable
        vectors = {key: array.ravel() for key, array in arrays.items() if key not in (name, *matrices)}
        return _with_vectors(source, name, arrays[name], vectors, expected)
    if unreadable:
        raise InputError(
            f"{source}: holds {listed(unreadable)}, which only MATLAB can read and which may name the nodes; "
            "save strings with cellstr(...), or choose one array with `variable`"
        )
    if matrices or len({array.size for array in arrays.values()}) != 1:
        shapes = [f"{name} {array.shape}" for name, array in arrays.items()]
        raise InputError(f"{source}: holds {listed(shapes)}; choose one with `variable`")
    columns = [_column(source, array.ravel()) for array in arrays.values()]
    return Table(
        source, [name.rpartition(".")[2] for name in arrays], columns, 1 + np.arange(len(columns[0]))
    )


def _with_vectors(
    source: str, name: str, matrix: np.ndarray, vectors: dict[str, np.ndarray], expected: Expected
) -> Table:
    """A matrix with the vectors that label it: its rows' times, SNRs or nodes, and its columns' names."""
    vectors = {key.rpartition(".")[2]: vector for key, vector in vectors.items()}
    axes = {key: vector for key, vector in vectors.items() if matching([key], expected.axis)}
    is_turned = matrix.ndim == 2 and any(
        len(matrix) != len(axis) == matrix.shape[1] for axis in axes.values()
    )
    table = _from_matrix(source, name, matrix.T if is_turned else matrix, expected)
    names, columns = list(table.names), list(table.columns)
    for key, vector in vectors.items():
        is_text = vector.dtype.kind in "US"
        if len(vector) == len(table.lines) and (key in axes or (is_text and has_role(key, "from", "to"))):
            if is_text or not any(np.array_equal(vector, column) for column in table.columns):
                names, columns = [*names, key], [*columns, _column(source, vector)]
        elif is_text and len(vector) == len(table.columns):
            names[: len(vector)] = [text.strip() for text in vector.astype(str)]
    if expected.curves and len(names) > len(table.names):
        names = [each or f"{name.rpartition('.')[2]} {j}" for j, each in enumerate(names)]
    return replace(table, names=names, columns=columns)


def _from_matrix(source: str, name: str, array: np.ndarray, expected: Expected) -> Table:
    if array.dtype.kind in "OUb":
        try:
            array = array.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{source}: expected real numbers as (rows, columns), got text") from None
    array = np.squeeze(array) if array.ndim > 2 else array
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        fix = "; for complex amplitudes h, give abs(h) ** 2" if array.dtype.kind == "c" else ""
        raise InputError(
            f"{source}: expected real numbers as (rows, columns), got {array.dtype} {array.shape}{fix}"
        )
    array = np.ma.filled(array.astype(float, copy=False), np.nan).reshape(len(array), -1)
    rows, columns = array.shape
    has_row_per_link = expected.has_row_per_link(rows, columns)
    if has_row_per_link or (expected.links is None and columns > rows == 2):
        array = array.T
    if array.shape[1] > MAX_COLUMNS:
        raise InputError(f"{source}: has the shape {array.shape}; give a row for each step or for each link")
    lines, word = 1 + np.arange(len(array)), "column" if has_row_per_link else "row"
    return Table(source, [""] * array.shape[1], list(np.asarray(array).T), lines, word, remarks=[name])


def _column(source: str, cells: np.ndarray) -> Any:
    if cells.dtype.kind == "c":
        raise InputError(f"{source}: holds complex amplitudes h; give the power gains abs(h) ** 2")
    if cells.dtype.kind in "fiu":
        return cells
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    import pandas as pd

    if cells.dtype.kind == "M":
        return pd.Categorical(np.where(np.isnat(cells), "", cells.astype(str)))
    return pd.Categorical(cells.astype(str) if cells.dtype.kind == "S" else cells)
