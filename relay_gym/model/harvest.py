"""What refills the stores. A store gains its mean harvest times a factor of mean 1.

The factor is 1, or exponential or Bernoulli independently for each store, or the daylight times a cloud
factor that all stores share. Daylight is a half sine, and an episode starts at sunrise.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.draws import exponential, uniform
from relay_gym.model.spending import Limits
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario import Scenario

CONSTANT, EXPONENTIAL, BERNOULLI, SOLAR = range(4)
LAWS = {"constant": CONSTANT, "exponential": EXPONENTIAL, "bernoulli": BERNOULLI, "solar": SOLAR}

# The cloud factor wanders over these values, a notch at a time, and spends as long on each.
CLOUD_FACTORS = np.linspace(0.25, 1.75, 5)
_CLOUD_MOVES_A_DAY = 4.0
_SLICES = 256  # of equal probability, that stand for an exponential harvest


class Harvest(NamedTuple):
    law: int
    probability: float  # of a Bernoulli harvest
    daylight: np.ndarray  # (day,) of mean 1; a single 1 unless the harvest is solar
    cloud_move: float  # the chance that the cloud factor goes a notch up in a step, and as much down

    @property
    def day(self) -> int:
        return len(self.daylight)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of a store's own random factor, and their probabilities."""
        if self.law == BERNOULLI:
            return np.array([0, 1 / self.probability]), np.array([1 - self.probability, self.probability])
        if self.law == EXPONENTIAL:
            above = np.linspace(1, 0, _SLICES + 1)
            tail_mean = above * (1 - np.log(np.maximum(above, 1e-300)))
            return -_SLICES * np.diff(tail_mean), np.full(_SLICES, 1 / _SLICES)
        return np.ones(1), np.ones(1)

    def clouds(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of the shared factor, and the matrix of chances to go from each (row) to each."""
        values = CLOUD_FACTORS if self.law == SOLAR else np.ones(1)
        moves = self.cloud_move * (np.eye(len(values), k=1) + np.eye(len(values), k=-1))
        return values, moves + np.diag(1 - moves.sum(axis=1))


class Stores(NamedTuple):
    budget: np.ndarray  # (copies,) the mean harvest of all stores together
    level: np.ndarray  # (stores, copies)
    sunlight: np.ndarray  # (copies,) the cloud factor; 1 unless the harvest is solar


def build_harvest(scenario: Scenario) -> Harvest:
    source = scenario.battery or scenario.bank
    if source is None or source.refill != "solar":
        law, probability = (LAWS[source.refill], source.probability) if source else (CONSTANT, 1.0)
        return Harvest(law, probability, daylight=np.ones(1), cloud_move=0.0)
    height = np.maximum(np.sin(2 * np.pi * (np.arange(source.day) + 0.5) / source.day), 0)
    height[source.day // 2 :] = 0.0
    return Harvest(SOLAR, 1.0, height / height.mean(), min(_CLOUD_MOVES_A_DAY / 2 / source.day, 0.25))


@kernel
def _settle(
    limits: Limits,
    harvest: Harvest,
    stores: Stores,
    power: np.ndarray,
    steps: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """level <- min(capacity, level - spent + harvest)."""
    lanes = span(start, stop)
    for k in range(len(limits.portion)):
        level = stores.level[k]
        for t in range(limits.first[k], limits.first[k + 1]):
            for j in lanes:
                level[j] -= power[t, j]
        for j in lanes:
            gained = stores.budget[j] * limits.portion[k]
            if harvest.law == EXPONENTIAL:
                gained *= exponential(stream, j)
            elif harvest.law == BERNOULLI:
                gained *= (uniform(stream, j) < harvest.probability) / harvest.probability
            elif harvest.law == SOLAR:
                gained *= harvest.daylight[steps[j] % len(harvest.daylight)] * stores.sunlight[j]
            level[j] = min(limits.capacity[k], max(level[j], 0.0) + gained)


@kernel
def _draw_clouds(sunlight: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for j in span(start, stop):
        sunlight[j] = CLOUD_FACTORS[int(uniform(stream, j) * len(CLOUD_FACTORS))]


@kernel
def _move_clouds(chance: float, sunlight: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    notch = CLOUD_FACTORS[1] - CLOUD_FACTORS[0]
    for j in span(start, stop):
        draw = uniform(stream, j)
        moved = sunlight[j] + notch * (draw < chance) - notch * (draw > 1 - chance)
        sunlight[j] = min(max(moved, CLOUD_FACTORS[0]), CLOUD_FACTORS[-1])


def start_weather(harvest: Harvest, stores: Stores, stream: np.ndarray) -> list[Stage]:
    return [stage(_draw_clouds, stores.sunlight, stream)] if harvest.law == SOLAR else []


def settle(
    limits: Limits, harvest: Harvest, stores: Stores, power: np.ndarray, steps: np.ndarray, stream: np.ndarray
) -> list[Stage]:
    """The stages that charge the stores for `power` and refill them; `steps` gives the time of day."""
    stages = [stage(_settle, limits, harvest, stores, power, steps, stream)] if limits.keeps else []
    if harvest.law == SOLAR:
        stages.append(stage(_move_clouds, harvest.cloud_move, stores.sunlight, stream))
    return stages
