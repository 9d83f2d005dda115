"""Suites of networks, so that results on many networks can be compared (docs/any-network.md)."""

import functools
import gzip
import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, overload

import numpy as np

from relay_gym.errors import InputError, check_count
from relay_gym.scenario import Scenario
from relay_gym.suites.channels import draw_shared_channels
from relay_gym.suites.networks import draw_network

SENSORS = {"small": (2, 4), "medium": (8, 16), "large": (32, 32)}  # the fewest and the most
# How each suite draws its scenario of a given number.
SUITES: dict[str, Callable[..., Scenario]] = {
    name: functools.partial(draw_network, sizes=sizes) for name, sizes in SENSORS.items()
} | {"channels": draw_shared_channels}
SPLITS = ("test", "validation", "train")


@overload
def suite(name: str, split: Literal["test", "validation"] = "test") -> tuple[Scenario, ...]: ...
@overload
def suite(name: str, split: Literal["train"], seed: int = 0) -> Iterator[Scenario]: ...
def suite(name: str, split: str = "test", seed: int = 0) -> tuple[Scenario, ...] | Iterator[Scenario]:
    """Networks on which to test a policy that is meant for any.

    Args:
        name: "small" (2 to 4 sensors), "medium" (8 to 16) or "large" (32), which vary in plant, geometry,
            listening sets, packet size and budget; or "channels", with 6 to 40 plants that share channels.
        split: "test" or "validation" for a tuple of 32 frozen networks, or "train" for an endless
            iterator over others of the same kinds.
        seed: of the training stream.
    """
    if name not in SUITES:
        raise InputError(f"unknown suite {name!r}; choose from {', '.join(SUITES)}")
    if split not in SPLITS:
        raise InputError(f"unknown split {split!r}; choose from {', '.join(SPLITS)}")
    if split == "train":
        return _stream(name, split, check_count(seed, "seed", 0))
    if seed:
        raise InputError(f'the {split} networks are frozen; a seed applies only to split="train"')
    return _frozen(name, split)


def frozen_text(name: str, split: str) -> bytes:
    """The stored JSON list of scenarios: the first 32 of the split's stream, as it was once drawn."""
    return gzip.decompress(Path(__file__).with_name(f"{name}-{split}.json.gz").read_bytes())


@functools.cache
def _frozen(name: str, split: str) -> tuple[Scenario, ...]:
    return tuple(Scenario.load(content) for content in json.loads(frozen_text(name, split)))


def _stream(name: str, split: str, seed: int) -> Iterator[Scenario]:
    """The split is part of each network's seed, so no training seed can reach a frozen network."""
    for number in itertools.count():
        rng = np.random.default_rng([list(SUITES).index(name), SPLITS.index(split), number, seed])
        yield SUITES[name](rng, number=number, prefix=f"{name}-{split}")
