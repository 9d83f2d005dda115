"""Fitting piecewise cubics that are quick to look up and exact at a function's corners.

The axis is cut into equal cells, and row i of the result describes cell i. Most rows hold the
coefficients of a cubic in the fraction f of the way across. Where one cubic will not do, the row is
a split, and points to two rows that describe its parts in the same way.
"""

from collections.abc import Callable

import numpy as np

SPLIT = -1.0  # in a row's first column, where a cubic has its value at f = 0, which is never negative
CHILD, FRACTION, POSITION = 1, 2, 3  # a split's other columns: its first part's row, and where it cuts

_NODES = np.array([0.0, 0.25, 0.75, 1.0])  # both ends, so that the pieces join
_CHECKED = 0.5  # the fraction at which a cubic is compared with the function
_NARROWEST = 1e-9  # of a cell
_ROWS_PER_CELL = 4  # beyond this many, only corners are split


def fit_pieces(
    function: Callable[[np.ndarray], np.ndarray], cells: int, corners: np.ndarray, tolerance: float
) -> np.ndarray:
    """(curves, rows, 4) pieces for functions on [0, cells] that are nowhere negative.

    Args:
        function: maps (points,) positions to (curves, points) values.
        cells: the number of equal cells.
        corners: ascending positions at which the slope may jump. Each becomes the end of a piece.
        tolerance: a piece whose middle is off by more is halved.
    """
    low, high = np.arange(cells, dtype=float), np.arange(1.0, cells + 1)
    levels, rows = [], 0
    while len(low):
        rows, width = rows + len(low), high - low
        positions = low[:, None] + width[:, None] * np.append(_NODES, _CHECKED)
        samples = np.maximum(function(positions.ravel()), 0).reshape(-1, *positions.shape)
        pieces = samples[..., :4] @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
        pieces[..., 0] = samples[..., 0]
        error = np.abs(pieces @ _CHECKED ** np.arange(4) - samples[..., 4]).max(axis=0)

        first = np.searchsorted(corners, low + _NARROWEST, side="right")
        last = np.searchsorted(corners, high - _NARROWEST, side="left")
        cornered, cut = first < last, low + width / 2
        cut[cornered] = corners[(first + last)[cornered] // 2]
        inexact = (error > tolerance) & (width > _NARROWEST) & (rows < _ROWS_PER_CELL * cells)
        split = np.flatnonzero(cornered | inexact)

        low, cut, high = low[split], cut[split], high[split]
        children = rows + 2 * np.arange(len(split))
        pieces[:, split] = np.column_stack(
            [np.full(len(split), SPLIT), children, (cut - low) / (high - low), cut]
        )
        levels.append(pieces)
        low, high = np.column_stack([low, cut]).ravel(), np.column_stack([cut, high]).ravel()
    return np.ascontiguousarray(np.concatenate(levels, axis=1))


def evaluate_pieces(pieces: np.ndarray, position: np.ndarray) -> np.ndarray:
    """One curve's (rows, 4) pieces at an array of positions in [0, cells)."""
    row = position.ravel().astype(int)
    f = position.ravel() - row
    pending = np.flatnonzero(pieces[row, 0] == SPLIT)
    while len(pending):
        child, cut = pieces[row[pending], CHILD], pieces[row[pending], FRACTION]
        above = f[pending] >= cut
        row[pending] = child.astype(int) + above
        f[pending] = (f[pending] - cut * above) / np.where(above, 1 - cut, cut)
        pending = pending[pieces[row[pending], 0] == SPLIT]
    return np.polynomial.polynomial.polyval(f, pieces[row].T, tensor=False).reshape(position.shape)
