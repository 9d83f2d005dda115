"""From Gymnasium's seeds and generators to the simulator's random streams."""

from collections.abc import Sequence

import numpy as np
from gymnasium.utils import seeding

from relay_gym.errors import InputError, check_count
from relay_gym.runtime.draws import streams
from relay_gym.simulator import Simulator

_UNKNOWN = -1  # Gymnasium's seed of a generator that was assigned


def drawn_streams(generator: np.random.Generator, count: int) -> np.ndarray:
    """Streams for copies that have a generator instead of a seed."""
    return streams(int(generator.integers(2**63)), count)


def seed_list(seed: int | Sequence[int | None] | None, count: int) -> Sequence[int | None] | None:
    """The `seed` of a vector environment's `reset`, checked, with an entry for each copy."""
    if seed is None:
        return None
    if not isinstance(seed, Sequence | np.ndarray):
        first = check_count(seed, "seed", 0)
        return range(first, first + count)
    if len(seed) != count:
        raise InputError(f"got {len(seed)} seeds for {count} environments")
    return [None if one is None else check_count(one, "seed", 0) for one in seed]


class Seeds:
    """The `np_random` and `np_random_seed` of each copy in a batch. A generator is made only if asked for."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._seeds: list[int | None] = [None] * simulator.count
        self._generators: dict[int, np.random.Generator] = {}
        self._assigned: set[int] = set()  # copies whose stream is yet to be drawn from their generator

    def generator(self, index: int) -> np.random.Generator:
        if index not in self._generators:
            self._generators[index], self._seeds[index] = seeding.np_random(self._seeds[index])
        return self._generators[index]

    def seed(self, index: int) -> int:
        self.generator(index)
        return self._seeds[index]  # type: ignore[return-value]

    def assign(self, index: int, generator: np.random.Generator) -> None:
        self._generators[index], self._seeds[index] = generator, _UNKNOWN
        self._assigned.add(index)

    def draw_assigned(self) -> None:
        """Call before any copy draws."""
        if self._assigned:
            indices, self._assigned = sorted(self._assigned), set()
            drawn = [drawn_streams(self._generators[index], 1) for index in indices]
            self._simulator.seed(np.concatenate(drawn), indices)

    def reseed(self, seeds: Sequence[int | None], which: np.ndarray) -> None:
        """Seed the copies that the mask `which` selects. One whose seed is None goes on with its stream."""
        if isinstance(seeds, range) and which.all():
            self._seeds, self._generators, self._assigned = list(seeds), {}, set()
            self._simulator.seed(streams(seeds.start, len(seeds)))
            return
        chosen = {index: seed for index, seed in enumerate(seeds) if seed is not None and which[index]}
        for index, seed in chosen.items():
            self._seeds[index] = seed
            self._generators.pop(index, None)
            self._assigned.discard(index)
        if chosen:
            self._simulator.seed(np.concatenate([streams(seed, 1) for seed in chosen.values()]), list(chosen))
