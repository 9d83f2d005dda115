"""No fading: every gain stays at its mean, as on an additive white Gaussian noise (AWGN) channel."""

from typing import ClassVar

import numpy as np

from relay_gym.fading.jit import Stage
from relay_gym.fading.law import Arrays, Independent


class Constant(Independent):
    varies: ClassVar[bool] = False

    def advance(self, arrays: Arrays) -> list[Stage]:
        return []

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.ones(levels.shape)
