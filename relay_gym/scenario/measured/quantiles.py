"""A cdf, or atoms, as the table of quantiles that `fading/custom.py` draws from."""

import heapq
from collections.abc import Callable

import numpy as np

MAX_ROWS = 2048  # of a table that is made here
_DEEPEST, _HIGHEST = 2.0**-40, 2.0**-30  # the chances beyond which the lower and upper tails are one piece
_SLACK = 1e-6  # by which a cdf that is integrated numerically may miss 1
_WIDEST = 100  # octaves on either side of the median
_HALVINGS = 48  # of an octave, which place a jump to the last digits of its gain
_MOST_POINTS = 20_000
_LEAST_TAIL_INDEX = 1.02  # a in Prob(gain > x) ~ x^-a; at 1 the mean is infinite

Cdf = Callable[[np.ndarray], np.ndarray]


def from_atoms(gains: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The table of ascending gains that come in proportion to their weights; exact if the rows suffice."""
    total = np.cumsum(weights)
    levels = np.append(0, total / total[-1])
    gains, levels = gains[np.diff(levels) > 0], np.unique(levels)
    table = np.column_stack([np.repeat(levels, 2)[1:-1], np.repeat(gains, 2)])
    return table if len(table) <= MAX_ROWS else _thinned(table, accuracy=0)


def from_cdf(cdf: Cdf, median: float) -> np.ndarray:
    """The table of a law on gains from 0 up, given a gain above 0 that is typical of it."""
    gains, levels = _octaves(cdf, median)
    gains, levels = _refined(cdf, gains, levels)
    # A cdf that stays level down to the least float has an atom at 0. At 0 itself SciPy may give 0.
    if levels[0] >= _DEEPEST and cdf(np.array([np.finfo(float).tiny])).item() >= (1 - _SLACK) * levels[0]:
        gains[0] = 0
    table = np.column_stack([np.maximum.accumulate(np.clip(levels, 0, 1)), gains])
    return _thinned(np.vstack([[0, 0], table, _upper_tail(table)]), accuracy=1)


def _tolerance(levels: np.ndarray) -> np.ndarray:
    """The error allowed in a probability: 0.005% of it at the median, 0.02% at 1e-3, and 0.3% at 1e-9.

    It is relative to the nearer tail, as the rare deep fades decide outage, and the rare peaks the mean.
    """
    return 4e-5 * np.maximum(np.minimum(levels, 1 - levels), _DEEPEST) ** 0.8


def _octaves(cdf: Cdf, median: float) -> tuple[np.ndarray, np.ndarray]:
    """Ascending gains that double from one tail to the other, and their probabilities.

    They are tried one by one, as a cdf that is integrated numerically fails far beyond its tails.
    """
    gains, levels = [median], [cdf(np.array([median])).item()]
    while levels[0] >= _DEEPEST and len(gains) < _WIDEST:
        gains.insert(0, gains[0] / 2)
        levels.insert(0, cdf(np.array(gains[:1])).item())
    for _ in range(_WIDEST):
        level = cdf(np.array([2 * gains[-1]])).item()
        has_stalled = level <= levels[-1] + _DEEPEST and levels[-1] > 1 - _SLACK
        if level < levels[-1] - _SLACK or level > 1 + _SLACK:
            raise ValueError(f"its cdf goes from {levels[-1]:.7g} to {level:.7g}; it must rise to 1")
        gains.append(2 * gains[-1])
        levels.append(1.0 if has_stalled else level)
        if levels[-1] > 1 - _HIGHEST:
            break
    return np.array(gains), np.array(levels)


def _refined(cdf: Cdf, gains: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halve each cell until the cdf has been straight across it twice running; once may be chance."""
    passes = np.zeros(len(gains) - 1, dtype=int)  # of each cell
    for _ in range(_HALVINGS):
        cells = np.flatnonzero(passes < 2)
        if not len(cells) or len(gains) > _MOST_POINTS:
            break
        middle = (gains[cells] + gains[cells + 1]) / 2
        level = cdf(middle)
        straight = np.abs(level - (levels[cells] + levels[cells + 1]) / 2) <= 4 * _tolerance(level)
        passes[cells] = (passes[cells] + 1) * straight
        passes = np.insert(passes, cells + 1, passes[cells])
        gains, levels = np.insert(gains, cells + 1, middle), np.insert(levels, cells + 1, level)
    return gains, levels


def _upper_tail(table: np.ndarray) -> list[float]:
    """The last row. It gives what is left the mean that it has if the tail goes on as a power of the gain."""
    left, last = 1 - table[-1, 0], table[-1, 1]
    if left < _DEEPEST:
        return [1, last]
    an_octave_before = 1 - np.interp(last / 2, table[:, 1], table[:, 0])
    index = np.log2(an_octave_before / left)
    if index <= 0:
        raise ValueError(f"its cdf stops at {1 - left:.7g}; it must rise to 1")
    if index < _LEAST_TAIL_INDEX:
        raise ValueError(
            f"its mean is infinite, or nearly: the chance of a gain above x falls as x^-{index:.2f}; "
            "fades are scaled to a mean of 1, so truncate it"
        )
    return [1, last * (index + 1) / (index - 1)]


def _thinned(table: np.ndarray, accuracy: float) -> np.ndarray:
    """Keep the rows that straight lines miss most, up to MAX_ROWS or to within `accuracy` tolerances."""
    levels, gains = table.T
    allowed = _tolerance(levels)

    def worst(first: int, last: int) -> tuple[float, int, int, int]:
        """Minus the largest error between two kept rows, for the heap; then the rows, with its own."""
        if last == first + 1 or gains[first] == gains[last]:
            return 0.0, first, first, last
        inner = slice(first + 1, last)
        line = np.interp(gains[inner], gains[[first, last]], levels[[first, last]])
        error = np.abs(line - levels[inner]) / allowed[inner]
        return -error.max(), first, first + 1 + int(error.argmax()), last

    # The ends of the two outer pieces always stay: an atom at 0, and the row that holds the tail's mean.
    end = len(table) - 1
    kept, pieces = [0, 1, end - 1, end], [worst(1, end - 1)]
    while len(kept) < MAX_ROWS and -pieces[0][0] > accuracy:
        _, first, row, last = heapq.heappop(pieces)
        kept.append(row)
        heapq.heappush(pieces, worst(first, row))
        heapq.heappush(pieces, worst(row, last))
    return table[sorted(kept)]
