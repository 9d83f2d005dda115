"""What refills the stores. A store gains its mean harvest times a factor of mean 1.

`Harvest` itself is the constant law, and the others override what differs. The laws here draw a factor
independently for each store and step.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.spending.limits import Limits
from relay_gym.runtime.draws import exponential, uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario.sections import Bank, Battery

_SLICES = 256  # of equal probability, that stand for an exponential harvest


class Stores(NamedTuple):
    budget: np.ndarray  # (copies,) the mean harvest of all stores together
    level: np.ndarray  # (stores, copies)
    sunlight: np.ndarray  # (copies,) the cloud factor; 1 without weather


class Harvest:
    varies = False  # whether the factor is ever other than 1
    has_weather = False  # whether it follows the time of day and the clouds, which a state then shows
    daylight = np.ones(1)  # (day,) of mean 1
    day = 1  # steps
    cycle: float = 1  # the mean number of steps from one refill, or one sunrise, to the next

    def __init__(self, keys: Bank | Battery | None) -> None:
        """`keys` is the scenario's section for the stores, if it has one."""

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of a store's own random factor, and their probabilities."""
        return np.ones(1), np.ones(1)

    def clouds(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of the factor that all stores share, and the chances to go from each (row) to each."""
        return np.ones(1), np.ones((1, 1))

    def begin(self, stores: Stores, stream: np.ndarray) -> list[Stage]:
        """The stages that start an episode."""
        return []

    def draw(self, factor: np.ndarray, stores: Stores, steps: np.ndarray, stream: np.ndarray) -> list[Stage]:
        """The stages that fill the (stores, copies) `factor`, which starts as ones."""
        return []

    def settle(
        self, limits: Limits, stores: Stores, power: np.ndarray, steps: np.ndarray, stream: np.ndarray
    ) -> list[Stage]:
        """The stages that charge the stores for `power` and refill them; `steps` gives the time of day."""
        if not limits.keeps:
            return []
        factor = np.ones_like(stores.level)
        settle = stage(_settle, limits.first, limits.portion, limits.capacity, stores, power, factor)
        return [*self.draw(factor, stores, steps, stream), settle]


class ExponentialHarvest(Harvest):
    varies = True

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        above = np.linspace(1, 0, _SLICES + 1)
        tail_mean = above * (1 - np.log(np.maximum(above, 1e-300)))
        return -_SLICES * np.diff(tail_mean), np.full(_SLICES, 1 / _SLICES)

    def draw(self, factor: np.ndarray, stores: Stores, steps: np.ndarray, stream: np.ndarray) -> list[Stage]:
        return [stage(_draw_exponential, factor, stream)]


class BernoulliHarvest(Harvest):
    varies = True

    def __init__(self, keys: Bank | Battery) -> None:
        self.probability, self.cycle = keys.probability, 1 / keys.probability

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([0, 1 / self.probability]), np.array([1 - self.probability, self.probability])

    def draw(self, factor: np.ndarray, stores: Stores, steps: np.ndarray, stream: np.ndarray) -> list[Stage]:
        return [stage(_draw_bernoulli, self.probability, factor, stream)]


@kernel
def _draw_exponential(factor: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for k in range(len(factor)):
        for j in span(start, stop):
            factor[k, j] = exponential(stream, j)


@kernel
def _draw_bernoulli(chance: float, factor: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for k in range(len(factor)):
        for j in span(start, stop):
            factor[k, j] = (uniform(stream, j) < chance) / chance


@kernel
def _settle(
    first: np.ndarray,
    portion: np.ndarray,
    capacity: np.ndarray,
    stores: Stores,
    power: np.ndarray,
    factor: np.ndarray,
    start: int,
    stop: int,
) -> None:
    lanes = span(start, stop)
    for k in range(len(portion)):
        level = stores.level[k]
        for t in range(first[k], first[k + 1]):
            for j in lanes:
                level[j] -= power[t, j]
        for j in lanes:
            level[j] = min(capacity[k], max(level[j], 0.0) + stores.budget[j] * portion[k] * factor[k, j])
