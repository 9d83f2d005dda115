"""Rayleigh fading, the paper's: the fade is exponential. It is Rician with K = 0, and Nakagami with m = 1."""

import numpy as np

from relay_gym.fading import jit
from relay_gym.fading.gauss_markov import GaussMarkov
from relay_gym.fading.law import Arrays
from relay_gym.fading.nakagami import Nakagami
from relay_gym.fading.rician import Rician

_RICIAN, _NAKAGAMI = Rician.model_construct(k_factor=0.0), Nakagami.model_construct(m=1.0)


def _draw_rayleigh(links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for link in links:
        jit.draw_exponentials(stream, fade[link], jit.span(start, stop))


class Rayleigh(GaussMarkov):
    def allocate(self, links: int, copies: int) -> tuple[np.ndarray, ...]:
        return _RICIAN.allocate(links, copies)

    def draw(self, rho: float, arrays: Arrays) -> jit.Stage:
        if self.correlation:
            return _RICIAN.draw(rho, arrays)
        return jit.stage(_draw_rayleigh, arrays.links, arrays.fade, arrays.stream)

    def log_density(self, rho: float, late: np.ndarray, r: np.ndarray) -> np.ndarray:
        return _NAKAGAMI.log_density(rho, late, r)
