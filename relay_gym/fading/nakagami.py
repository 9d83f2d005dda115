"""Nakagami-m fading: the fade has a gamma law of shape m, as the squared length of 2m Gaussian components."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from relay_gym.fading import jit
from relay_gym.fading.gauss_markov import GaussMarkov
from relay_gym.fading.law import Arrays
from relay_gym.schema import Number

NAKAGAMI_RANGE = (0.5, 100.0)


def _draw_nakagami(
    m: float, rho: float, links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int
) -> None:
    """One component lies along the last vector and 2m - 1 across it, which holds for any real m >= 1/2."""
    fresh = (1 - rho * rho) / m
    for link in links:
        for j in jit.span(start, stop):
            along = rho * math.sqrt(fade[link, j]) + math.sqrt(fresh / 2) * jit.normal(stream, j)
            fade[link, j] = along * along + fresh * jit.gamma(stream, j, m - 0.5)


class Nakagami(GaussMarkov):
    m: Annotated[Number, Field(ge=NAKAGAMI_RANGE[0], le=NAKAGAMI_RANGE[1])] = 1.0

    def draw(self, rho: float, arrays: Arrays) -> jit.Stage:
        return jit.stage(_draw_nakagami, self.m, rho, arrays.links, arrays.fade, arrays.stream)

    def log_density(self, rho: float, late: np.ndarray, r: np.ndarray) -> np.ndarray:
        """A noncentral chi law with 2m degrees of freedom."""
        from scipy.special import gammaln, i0e, ive

        m = self.m
        precision = m / (1 - rho * rho)
        z = np.maximum(2 * precision * rho * late * r, 1e-300)
        bessel = i0e(z) if m == 1 else ive(m - 1, np.minimum(z, 1e9))
        near_zero = -(m - 1) * math.log(2) - gammaln(m) - z
        log_bessel = np.log(np.maximum(bessel, 1e-280)) - (m - 1) * np.log(z)
        scaled = np.where(bessel > 1e-280, log_bessel, near_zero)
        return (2 * m - 1) * np.log(r) - precision * (r - rho * late) ** 2 + scaled
