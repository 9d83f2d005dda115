"""Rician fading: the fade is |sqrt(K / (K + 1)) + h|^2, with h complex Gaussian of variance 1 / (K + 1)."""

import math
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from relay_gym.fading import jit
from relay_gym.fading.gauss_markov import GaussMarkov
from relay_gym.fading.law import Arrays, ChannelMemory
from relay_gym.schema import values

MAX_K_FACTOR = 1e4


def _draw_rician(
    k: float,
    rho: float,
    links: np.ndarray,
    fade: np.ndarray,
    scatter: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    sight, spread = math.sqrt(k / (k + 1)), math.sqrt((1 - rho * rho) / (2 * k + 2))
    for link in links:
        real, imag = scatter[0, link], scatter[1, link]
        for j in jit.span(start, stop):
            real[j] = rho * real[j] + spread * jit.normal(stream, j)
            imag[j] = rho * imag[j] + spread * jit.normal(stream, j)
            fade[link, j] = (sight + real[j]) ** 2 + imag[j] ** 2


class Rician(GaussMarkov):
    k_factor: Annotated[float, BeforeValidator(values.ratio), Field(le=MAX_K_FACTOR)] = 1.0

    @property
    def memory(self) -> ChannelMemory:
        """The next fade depends on the phase of h as well, of which earlier fades tell."""
        return ChannelMemory.OTHER if self.correlation else ChannelMemory.NONE

    def allocate(self, links: int, copies: int) -> tuple[np.ndarray, ...]:
        return (np.zeros((2, links, copies)),)  # the real and imaginary parts of h

    def draw(self, rho: float, arrays: Arrays) -> jit.Stage:
        links, fade, (scatter,), stream = arrays
        return jit.stage(_draw_rician, self.k_factor, rho, links, fade, scatter, stream)

    def typical_amplitude(self, rho: float, late: np.ndarray) -> np.ndarray:
        k = self.k_factor
        sight = math.sqrt(k / (k + 1))
        return np.sqrt((sight + rho * (late - sight)) ** 2 + (1 - rho * rho) / (k + 1))

    def log_density(self, rho: float, late: np.ndarray, r: np.ndarray) -> np.ndarray:
        """A mixture of Rice laws over the late amplitude's unknown phase, which is von Mises."""
        from scipy.special import i0e

        k = self.k_factor
        sight, precision = math.sqrt(k / (k + 1)), (k + 1) / (1 - rho * rho)
        concentration = 2 * (k + 1) * sight * late
        widest = np.minimum(math.pi, 6 / np.sqrt(concentration + 1e-12))
        total = np.full(r.shape, -np.inf)
        for fraction in (np.arange(12) + 0.5) / 12:
            centre = np.abs(sight + rho * (late * np.exp(1j * fraction * widest) - sight))
            rice = np.log(r * i0e(2 * precision * centre * r)) - precision * (r - centre) ** 2
            total = np.logaddexp(total, rice + concentration * np.cos(fraction * widest))
        return total
