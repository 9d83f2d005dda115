"""Several independent Markov chains as one, whose transition matrix is their Kronecker product."""

import itertools
import math

import numpy as np

_LARGEST_FACTOR = 32  # states; small chains are multiplied out up to here, to save calls


def count_states(stationary: np.ndarray) -> int:
    """Of the product of chains with these (chains, levels) stationary laws."""
    return math.prod(np.count_nonzero(stationary, axis=1).tolist())


def state_places(stationary: np.ndarray) -> np.ndarray:
    """(chains, levels) entries, whose sum over the chains is the number of a joint state."""
    after = np.array([count_states(stationary[k + 1 :]) for k in range(len(stationary))])
    return np.maximum(np.cumsum(stationary > 0, axis=1) - 1, 0) * after[:, None]


class ProductChain:
    """From (chains, levels, levels) transitions. Levels with a stationary probability of 0 are left out.

    The first axis of the arrays that the methods take is the joint state.
    """

    def __init__(self, transition: np.ndarray, stationary: np.ndarray) -> None:
        occurring = [np.flatnonzero(law) for law in stationary]
        self.levels = np.array(list(itertools.product(*occurring))).T  # (chains, states)
        self.law = self.in_each_state(stationary).prod(axis=0)
        self.places = state_places(stationary)
        self._factors = [np.ones((1, 1))]
        for moves, kept in zip(transition, occurring, strict=True):
            factor = moves[np.ix_(kept, kept)]
            if len(self._factors[-1]) * len(factor) <= _LARGEST_FACTOR:
                factor = np.kron(self._factors.pop(), factor)
            self._factors.append(factor)

    def in_each_state(self, by_level: np.ndarray) -> np.ndarray:
        """(chains, states) from a (chains, levels) table."""
        return np.take_along_axis(by_level, self.levels, axis=1)

    def classes(self) -> np.ndarray:
        """(states,) the number of each one's recurrent class.

        There are several if the periods of two chains have a common factor, as those then stay in phase.
        """
        lowest: np.ndarray = np.arange(len(self.law))  # the lowest state that each is known to reach
        before = np.empty(0)
        while not np.array_equal(lowest, before):
            before, after = lowest, len(lowest)
            for factor in self._factors:
                after //= len(factor)
                by_level = lowest.reshape(-1, len(factor), after)
                lowest = np.stack([by_level[:, row > 0].min(axis=1) for row in factor], axis=1)
            lowest = np.minimum(before, lowest.ravel())
        return np.unique(lowest, return_inverse=True)[1]

    def expect(self, values: np.ndarray) -> np.ndarray:
        """T values: the mean of next step's values, from each state."""
        return _multiply(self._factors, values)

    def advance(self, mass: np.ndarray) -> np.ndarray:
        """T' mass: next step's probabilities."""
        return _multiply([factor.T for factor in self._factors], mass)


def _multiply(factors: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    result, after = array, array.size
    for factor in factors:
        after //= len(factor)
        if after > 1:
            result = factor @ result.reshape(-1, len(factor), after)
        else:  # one product of matrices is quicker than many of a matrix and a vector
            result = result.reshape(-1, len(factor)) @ factor.T
    return result.reshape(array.shape)
