"""The Markov chains of all of a network's links, as arrays."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from relay_gym.fading.chain import Chain


@dataclasses.dataclass(frozen=True, eq=False)
class LinkChains:
    """A chain with fewer than K states is padded with copies of its last state, which never occur."""

    levels: np.ndarray  # (links, K) the gain in each state, as a State shows it
    transition: np.ndarray  # (links, K, K)
    stationary: np.ndarray  # (links, K)
    leader: np.ndarray  # (links,) the first of the links that share this link's chain; itself if none does

    @classmethod
    def padded(cls, chains: Sequence[Chain], leader: np.ndarray) -> Self:
        most = max(len(chain.levels) for chain in chains)
        levels, stationary = np.zeros((2, len(chains), most))
        transition = np.zeros((len(chains), most, most))
        for link, chain in enumerate(chains):
            size = len(chain.levels)
            copied = np.minimum(np.arange(most), size - 1)
            levels[link], transition[link, :, :size] = chain.levels[copied], chain.transition[copied]
            stationary[link, :size] = chain.stationary
        return cls(levels, transition, stationary, leader)

    def only(self, fading: np.ndarray) -> Self:
        """The same, but that the links outside this (links,) mask stay in their first state, alone."""
        first_state, leader = np.eye(self.levels.shape[1])[0], np.arange(len(fading))
        _, first, group = np.unique(self.leader[fading], return_index=True, return_inverse=True)
        leader[fading] = leader[fading][first][group]
        transition = np.where(fading[:, None, None], self.transition, first_state)
        stationary = np.where(fading[:, None], self.stationary, first_state)
        return dataclasses.replace(self, transition=transition, stationary=stationary, leader=leader)

    @cached_property
    def mean(self) -> np.ndarray:
        """(links,) the mean level."""
        return (self.stationary * np.where(self.stationary > 0, self.levels, 0)).sum(axis=1)

    @cached_property
    def fades(self) -> np.ndarray:
        """(links, K) the levels over their mean; 1 where that is zero or infinite."""
        mean = self.mean[:, None]
        return np.divide(
            self.levels, mean, out=np.ones(self.levels.shape), where=(mean > 0) & (mean < np.inf)
        )

    @cached_property
    def moving(self) -> np.ndarray:
        """(links,) whether more than one state occurs."""
        return np.count_nonzero(self.stationary, axis=1) > 1

    @cached_property
    def independent(self) -> bool:
        """Whether every state that occurs leads to the stationary law in one step."""
        deviation = np.abs(self.transition - self.stationary[:, None])
        return bool((deviation <= 1e-9 * self.stationary[:, None])[self.stationary > 0].all())

    @cached_property
    def coherence_time(self) -> float:
        """The largest sum of autocorrelations, over the lags 0, 1, ..., of any function of a link's state.

        The fundamental matrix (I - T + 1 pi)^-1 holds those sums, for a periodic chain too.
        """
        law, root = self.stationary[:, None], np.sqrt(self.stationary)
        sums = np.linalg.pinv(np.eye(root.shape[1]) - self.transition + law, rtol=0)
        sums *= root[:, :, None] / np.where(root > 0, root, np.inf)[:, None]
        return float(np.linalg.eigvalsh(sums + sums.mT).max() / 2)

    def states(self, gain: np.ndarray) -> np.ndarray:
        """The states whose levels are nearest to these (..., links) gains."""
        return np.abs(gain[..., None] - np.where(self.levels < np.inf, self.levels, 0)).argmin(axis=-1)

    def after(self, delay: int) -> np.ndarray:
        """(links, K, K) the law of the state, given the state `delay` steps before; given nothing if 0."""
        if delay:
            return np.linalg.matrix_power(self.transition, delay)
        return np.broadcast_to(self.stationary[:, None], self.transition.shape)

    def mean_after(self, delay: int) -> np.ndarray:
        """(links, K) the mean level, given the state `delay` steps before."""
        return self.mean[:, None] * np.einsum("kab,kb->ka", self.after(delay), self.fades)
