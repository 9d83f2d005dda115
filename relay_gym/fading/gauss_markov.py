"""What Rayleigh, Rician and Nakagami fading share: a first-order Gauss-Markov amplitude with a density.

The scattered part of the amplitude moves as h' = rho h + sqrt(1 - rho^2) w, where rho is `correlation`.
"""

import functools
from abc import abstractmethod
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from relay_gym.fading.jit import Stage
from relay_gym.fading.law import AMPLITUDES, ROOTS, Arrays, ChannelMemory, Law, Posterior
from relay_gym.schema import Number

# The late amplitudes that a posterior is conditioned on, dense near zero, where its rows differ most.
_LATE = 5 * np.linspace(0, 1, 257) ** 2


class GaussMarkov(Law):
    has_rare_fades: ClassVar[bool] = False

    correlation: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    @abstractmethod
    def draw(self, rho: float, arrays: Arrays) -> Stage:
        """The stage that draws the next fades, at this correlation with the last."""

    @abstractmethod
    def log_density(self, rho: float, late: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Of the amplitude at the values r, up to a constant, given a column of late amplitudes."""

    def typical_amplitude(self, rho: float, late: np.ndarray) -> np.ndarray:
        """About the root mean square of the amplitude, given its late values; 1 if they tell nothing."""
        return np.sqrt((rho * late) ** 2 + (1 - rho * rho))

    @property
    def memory(self) -> ChannelMemory:
        return ChannelMemory.MARKOV if self.correlation else ChannelMemory.NONE

    @property
    def coherence_time(self) -> float:
        return 1 / (1 - self.correlation**2)

    def start(self, arrays: Arrays) -> list[Stage]:
        return [self.draw(0.0, arrays)]

    def advance(self, arrays: Arrays) -> list[Stage]:
        return [self.draw(self.correlation, arrays)]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        weights = self.posterior(0).weights[0]
        return np.interp(levels, np.cumsum(weights) - weights / 2, AMPLITUDES) ** 2

    def posterior(self, delay: int) -> Posterior:
        """Each row is in units of its `typical_amplitude`.

        That puts the waterfalls of neighbouring rows in the same place, so that interpolating between two
        is accurate even when they are steep.
        """
        rho = self.correlation**delay if delay else 0.0
        late, unit = _LATE if rho else np.ones(1), functools.partial(self.typical_amplitude, rho)
        density = self.log_density(rho, late[:, None], AMPLITUDES * unit(late[:, None]))
        weights = np.exp(density - density.max(axis=1, keepdims=True)) * ROOTS
        weights /= weights.sum(axis=1, keepdims=True)
        return Posterior(AMPLITUDES, weights, late, unit if rho else None)
