"""A solar harvest: the factor is the daylight times a cloud factor, and all stores share it.

Daylight is a half sine, and an episode starts at sunrise. The cloud factor is a Markov chain that moves a
notch at a time, and spends as long on each of its values.
"""

import numpy as np

from relay_gym.model.spending.harvest import Harvest, Stores
from relay_gym.runtime.draws import uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario.sections import Battery

CLOUD_FACTORS = np.linspace(0.25, 1.75, 5)
_CLOUD_MOVES_A_DAY = 4.0


class SolarHarvest(Harvest):
    varies = has_weather = True

    def __init__(self, keys: Battery) -> None:
        self.day = self.cycle = keys.day
        height = np.maximum(np.sin(2 * np.pi * (np.arange(keys.day) + 0.5) / keys.day), 0)
        height[keys.day // 2 :] = 0.0
        self.daylight = height / height.mean()
        self._move = min(_CLOUD_MOVES_A_DAY / 2 / keys.day, 0.25)  # the chance of a notch up, and of one down

    def clouds(self) -> tuple[np.ndarray, np.ndarray]:
        moves = self._move * (np.eye(len(CLOUD_FACTORS), k=1) + np.eye(len(CLOUD_FACTORS), k=-1))
        return CLOUD_FACTORS, moves + np.diag(1 - moves.sum(axis=1))

    def begin(self, stores: Stores, stream: np.ndarray) -> list[Stage]:
        return [stage(_draw_clouds, stores.sunlight, stream)]

    def draw(self, factor: np.ndarray, stores: Stores, steps: np.ndarray, stream: np.ndarray) -> list[Stage]:
        return [stage(_shine, self.daylight, self._move, factor, stores.sunlight, steps, stream)]


@kernel
def _draw_clouds(sunlight: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for j in span(start, stop):
        sunlight[j] = CLOUD_FACTORS[int(uniform(stream, j) * len(CLOUD_FACTORS))]


@kernel
def _shine(
    daylight: np.ndarray,
    chance: float,
    factor: np.ndarray,
    sunlight: np.ndarray,
    steps: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill in this step's factor, and then move the clouds."""
    lanes, notch = span(start, stop), CLOUD_FACTORS[1] - CLOUD_FACTORS[0]
    for j in lanes:
        factor[0, j] = daylight[steps[j] % len(daylight)] * sunlight[j]
        draw = uniform(stream, j)
        moved = sunlight[j] + notch * (draw < chance) - notch * (draw > 1 - chance)
        sunlight[j] = min(max(moved, CLOUD_FACTORS[0]), CLOUD_FACTORS[-1])
    for k in range(1, len(factor)):
        for j in lanes:
            factor[k, j] = factor[0, j]
