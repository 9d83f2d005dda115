"""One table from any source: a text file, an NPY, NPZ or MAT file, an array, a mapping or a data frame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.binary import arrays_in, unpacked
from relay_gym.scenario.measured.names import listed
from relay_gym.scenario.measured.table import Table
from relay_gym.scenario.measured.text import MAX_COLUMNS, Expected, read_text


def read_table(source: Any, key: str, expected: Expected, variable: str | None = None) -> Table:
    """`key` is the scenario's key for the source, and `variable` names an array in an NPZ or MAT file."""
    if isinstance(source, str | os.PathLike):
        name, data = str(source), unpacked(Path(source))
        arrays = arrays_in(Path(source), data)
        if arrays is None and variable is not None:
            raise InputError(f"{name}: `variable` applies only to NPZ and MAT files; use `columns`")
        if arrays is None:
            return read_text(name, data, expected)
        return _from_arrays(name, arrays, expected, variable)
    try:
        if isinstance(source, Mapping) or hasattr(source, "columns"):
            arrays = {str(name): np.asarray(source[name]) for name in source}
        else:
            arrays = {"": source if isinstance(source, np.ndarray) else np.array(source, dtype=float)}
    except (TypeError, ValueError):
        raise InputError(f"{key}: give a file name, or an array of (steps, links)") from None
    return _from_arrays(key, arrays, expected, variable)


def _from_arrays(
    source: str, arrays: dict[str, np.ndarray], expected: Expected, variable: str | None
) -> Table:
    """The one matrix among the arrays, or else the vectors as named columns."""
    if variable is not None:
        if variable not in arrays:
            raise InputError(f"{source}: has no variable {variable!r}; give one of {listed(list(arrays))}")
        arrays = {variable: arrays[variable]}
    arrays = {name: array for name, array in arrays.items() if array.size > 1} or arrays
    if len(arrays) == 1 and (records := next(iter(arrays.values()))).dtype.names:
        arrays = {name: records[name] for name in records.dtype.names}
    matrices = [name for name, array in arrays.items() if np.squeeze(array).ndim > 1]
    if len(arrays) == 1 or len(matrices) == 1:
        name = (matrices or list(arrays))[0]
        return _from_matrix(source, name, arrays[name], expected)
    if matrices or len({array.size for array in arrays.values()}) != 1:
        shapes = [f"{name} {array.shape}" for name, array in arrays.items()]
        raise InputError(f"{source}: holds {listed(shapes)}; choose one with `variable`")
    columns = [_column(source, array.ravel()) for array in arrays.values()]
    return Table(
        source, [name.rpartition(".")[2] for name in arrays], columns, 1 + np.arange(len(columns[0]))
    )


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
    has_row_per_link = columns > rows and rows == expected.links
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
    import pandas as pd

    return pd.Categorical(cells.astype(str) if cells.dtype.kind in "SM" else cells)
