"""Plain value iteration for local estimates, which shares no code with the package, and problems for it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relay_gym import Scenario


class AgeCase(NamedTuple):
    """Scalar plants whose sensors know their state, so that age n costs weight * sum of a^2k for k < n."""

    a: np.ndarray  # (plants,)
    weight: np.ndarray
    success: np.ndarray  # (plants, channels, levels)
    transition: np.ndarray  # (plants, channels, levels, levels)
    shared: bool = False
    late: bool = False
    slots: int = 0  # with these, there is one column of links and no channels

    def scenario(self, **keys: Any) -> Scenario:
        own = 0 if self.slots else slice(None)
        plants = [
            {"A": a, "Q": 1, "C": 1, "R": 0, "weight": weight}
            | {"success": self.success[i, own].tolist(), "transition": self.transition[i, own].tolist()}
            for i, (a, weight) in enumerate(zip(self.a.tolist(), self.weight.tolist(), strict=True))
        ]
        channel = {
            "fading": "markov",
            "shared": self.shared,
            "knowledge": "delayed" if self.late else "current",
        }
        content = {"plants": plants, "link": {"sends": "estimate"}, "cost": {"covariance": "filtered"}}
        limit = {"slots": self.slots} if self.slots else {"channels": self.success.shape[1]}
        return Scenario.load(content | limit | {"channel": channel}, **keys)


def random_case(rng: np.random.Generator, plants: int, channels: int, **how: Any) -> AgeCase:
    """Two levels on each link, which may last or alternate. `how` gives `shared`, `late` and `slots`."""
    success = np.stack([rng.uniform(low, low + 0.3, (plants, channels)) for low in (0.35, 0.7)], axis=2)
    stay = rng.uniform(0.1, 0.95, (1 if how.get("shared") else plants, channels, 2)) * np.ones((plants, 1, 1))
    good = np.stack([1 - stay[..., 0], stay[..., 1]], axis=2)
    transition = np.stack([1 - good, good], axis=3)
    return AgeCase(rng.uniform(0.6, 1.08, plants), rng.uniform(0.3, 3, plants), success, transition, **how)


def least_mean(case: AgeCase, cap: int, *, one_step: bool = False) -> float:
    """The optimum with each age held at `cap`. It tries partial assignments too.

    With `one_step`, it is instead the mean of the policy with the least expected cost in each step.
    """
    plants, channels, levels = case.success.shape
    chains, moves = list(np.ndindex(1 if case.shared else plants, channels)), np.ones((1, 1))
    for link in chains:
        moves = np.kron(moves, case.transition[link])
    level = np.indices((levels,) * len(chains)).reshape(-1, channels, len(moves))
    cost = np.zeros((*(cap + 1,) * plants, len(moves)))
    for a, weight, age in zip(case.a, case.weight, np.indices(cost.shape), strict=False):
        cost += weight * np.append(0, np.cumsum(a ** (2 * np.arange(cap))))[age]
    actions = [
        action
        for action in itertools.product(range(-1, channels), repeat=plants)
        if all(action.count(channel) <= (case.slots or 1) for channel in range(channels))
    ]
    older, values = np.minimum(np.arange(cap + 1) + 1, cap), np.zeros(cost.shape)

    def by_action(ahead: np.ndarray) -> Iterator[np.ndarray]:
        for action in actions:
            after = ahead if case.late else ahead @ moves.T
            for i, channel in enumerate(action):
                chance = case.success[i, channel, level[0 if case.shared else i, channel]] * (channel >= 0)
                after = chance * after.take([0], axis=i) + (1 - chance) * after.take(older, axis=i)
            yield after @ moves.T if case.late else after

    greedy = np.array(list(by_action(cost))).argmin(axis=0)[None]
    while True:
        each = np.array(list(by_action(cost + values)))
        change = (np.take_along_axis(each, greedy, axis=0)[0] if one_step else each.min(axis=0)) - values
        mean = float(change.flat[0])
        if np.abs(change - mean).max() < 1e-7 * mean:
            return mean
        values += 0.8 * (change - mean)
