"""Open-loop prediction: the covariance h^age(P) of plants of which nothing has been heard for `age` steps.

    h(X) = A X A' + Q,    h^m(X) = A^m X A^m' + h^m(0)

Jumps of m = 1, 2, 4, ... steps reach any age. Once a plant's trace has met its ceiling it is held there.
"""

from functools import cached_property

import numpy as np

_AGE_BITS = 62
_TABLE_AGES, _TABLE_ENTRIES = 2**10, 2**19  # the most of either in the table of the first ages
_LARGEST = 1e100  # entry of a power of A; a mode with no variance then stays at 0, and is not 0 * inf


def _trace(covariance: np.ndarray) -> np.ndarray:
    return np.einsum("...aa->...", covariance)


def _jump(power: np.ndarray, noise: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    moved = power @ covariance @ power.mT
    return (moved + moved.mT) / 2 + noise


class OpenLoop:
    """For (plants, n, n) stacks of A, Q and the covariance at age 0, and (plants,) ceilings.

    Attributes:
        last_age: (plants,) the age from which each is held; 2^62 if it never meets its ceiling.
        held: (plants, n, n) the covariance from then on. It lies on the way of the step that would pass the
            ceiling, so that no cost ever falls with age.
    """

    def __init__(self, A: np.ndarray, Q: np.ndarray, fresh: np.ndarray, ceiling: np.ndarray) -> None:
        self.A, self.Q, self.fresh, self.ceiling = A, Q, fresh, ceiling
        self._jumps: list[tuple[np.ndarray, np.ndarray]] = []
        with np.errstate(over="ignore", invalid="ignore"):
            below, age = self._last_below(self._double())
        above = _jump(A, Q, below)
        rise = _trace(above - below)
        share = np.divide(ceiling - _trace(below), rise, out=np.ones(len(A)), where=_trace(above) > ceiling)
        self.last_age, self.held = age + 1, below + share[:, None, None] * (above - below)

    def _double(self) -> np.ndarray:
        """List A^m and h^m(0) for m = 1, 2, 4, ... Returns how many of these jumps each plant can make."""
        power, noise = self.A, self.Q
        fits, count = np.ones(len(power), bool), np.zeros(len(power), np.int64)
        for _ in range(_AGE_BITS):
            fits &= _trace(_jump(power, noise, self.fresh)) < self.ceiling
            if not fits.any():
                break
            count += fits
            power, noise = (np.where(fits[:, None, None], part, 0.0) for part in (power, noise))
            self._jumps.append((power, noise))
            power, noise = np.clip(power @ power, -_LARGEST, _LARGEST), _jump(power, noise, noise)
        return count

    def _last_below(self, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last covariance below the ceiling, and its age, by bisection."""
        covariance, age = self.fresh, np.zeros(len(jumps), np.int64)
        for k in reversed(range(len(self._jumps))):
            further = _jump(*self._jumps[k], covariance)
            fits = (k < jumps) & (_trace(further) < self.ceiling)
            covariance, age = np.where(fits[:, None, None], further, covariance), age + fits * 2**k
        return covariance, age

    @cached_property
    def table(self) -> np.ndarray:
        """(plants, ages, n, n) the covariances at the first ages, whose number is a power of 2."""
        table = self.fresh[:, None]
        for power, noise in self._jumps:
            if table.shape[1] >= _TABLE_AGES or table.size >= _TABLE_ENTRIES:
                break
            table = np.concatenate([table, _jump(power[:, None], noise[:, None], table)], axis=1)
        is_held = np.arange(table.shape[1]) >= self.last_age[:, None]
        return np.where(is_held[..., None, None], self.held[:, None], table)

    def beyond_table(self, plant: np.ndarray, age: np.ndarray) -> np.ndarray:
        """(cases, n, n) the covariances of (cases,) plants at any (cases,) ages."""
        size, is_held = self.table.shape[1], age >= self.last_age[plant]
        covariance, left = self.table[plant, age % size], np.where(is_held, 0, age)
        for k in range(size.bit_length() - 1, int(left.max()).bit_length()):
            cases, (power, noise) = np.flatnonzero(left >> k & 1), self._jumps[k]
            covariance[cases] = _jump(power[plant[cases]], noise[plant[cases]], covariance[cases])
        covariance[is_held] = self.held[plant[is_held]]
        return covariance

    def step(self, covariance: np.ndarray) -> np.ndarray:
        """h of (..., plants, n, n) covariances."""
        moved = _jump(self.A, self.Q, covariance)
        return np.where((_trace(moved) < self.ceiling)[..., None, None], moved, self.held)
