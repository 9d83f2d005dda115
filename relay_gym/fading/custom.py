"""A user's own law, drawn by inverse transform sampling: its quantile function, linear between rows.

A table is (rows, 2). Each row is a probability and the power gain that is not exceeded with that
probability. Two rows with one gain are an atom, and two with one probability skip the gains between them.
"""

from typing import ClassVar

import numpy as np
from pydantic import Field

from relay_gym.fading import jit
from relay_gym.fading.law import Arrays, Independent
from relay_gym.schema import Matrix


def table_problem(table: np.ndarray) -> str | None:
    """Why these rows are not a law, if they are not."""
    if table.shape[1] != 2 or len(table) < 2:
        return "needs two or more rows of [probability, gain], such as [[0, 0.5], [1, 1.5]]"
    levels, gains = table.T
    if levels[0] != 0 or levels[-1] != 1:
        return "must run from probability 0 to 1; give cumulative probabilities, in the first column"
    if gains.min() < 0:
        return "has a negative gain; give linear power gains, not decibels"
    if len(falls := np.flatnonzero((np.diff(table, axis=0) < 0).any(axis=1))):
        return f"must never fall, but does after the row {table[falls[0]].tolist()}; sort it"
    if not mean_of(table) > 0:
        return "is 0 with probability 1; for a link that is always off, set its gain = 0"
    return None


def mean_of(table: np.ndarray) -> float:
    levels, gains = table.T
    return float(np.diff(levels) @ (gains[:-1] + gains[1:]) / 2)


def gain_at(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The gains at probabilities in [0, 1). At a jump it is the higher one."""
    row = np.searchsorted(table[:, 0], levels, side="right") - 1
    below, rise = table[row], table[row + 1] - table[row]
    return below[..., 1] + (levels - below[..., 0]) / rise[..., 0] * rise[..., 1]


def _draw_from_table(
    table: np.ndarray, links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int
) -> None:
    """The quantile at a uniform draw. It uses the draws as Rayleigh fading does, so the two stay paired."""
    for link in links:
        for j in jit.span(start, stop):
            level = 1 - jit.uniform(stream, j)
            row, candidates = np.uint64(0), np.uint64(len(table) - 1)
            while candidates > 1:  # bisect for the last row at or below the level
                half = candidates >> np.uint64(1)
                row += half * np.uint64(table[row + half, 0] <= level)
                candidates -= half
            above = row + np.uint64(1)
            share = (level - table[row, 0]) / (table[above, 0] - table[row, 0])
            fade[link, j] = table[row, 1] + share * (table[above, 1] - table[row, 1])


class Custom(Independent):
    quantiles: Matrix = Field(repr=False, description='file = "samples.csv", or quantiles')
    refusals: ClassVar[dict[str, str]] = {
        "correlation": "a law of your own is independent in time, as it does not say how one fade follows "
        'another; set correlation = 0, or replay a correlated series with fading = "replay"'
    }

    def check(self) -> None:
        if problem := table_problem(np.array(self.quantiles)):
            raise ValueError(f"the law in quantiles {problem}")

    def _with_mean_one(self) -> np.ndarray:
        table = np.array(self.quantiles)
        return table / [1, mean_of(table)]

    def advance(self, arrays: Arrays) -> list[jit.Stage]:
        return [jit.stage(_draw_from_table, self._with_mean_one(), arrays.links, arrays.fade, arrays.stream)]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return gain_at(self._with_mean_one(), levels)

    def jumps(self) -> np.ndarray:
        return np.array(self.quantiles)[:, 0]
