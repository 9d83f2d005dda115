"""One random scenario of the suite "channels": plants that send their estimates on shared channels."""

import numpy as np

from relay_gym.scenario import Scenario
from relay_gym.scenario.generate import BURSTY, generate_plants
from relay_gym.suites.networks import HORIZON

MODELS = {"independent": {}, "bursty": BURSTY}  # those of the presets `channels` and `bursty`
# (plants, channels), with 2 to 4 plants for each channel.
SIZES = (
    *((6, 3), (8, 4), (9, 3), (12, 3), (12, 6), (15, 5), (16, 4), (20, 5)),
    *((20, 10), (24, 8), (28, 7), (30, 15), (32, 8), (36, 12), (40, 10), (40, 20)),
)


def draw_shared_channels(rng: np.random.Generator, number: int, prefix: str) -> Scenario:
    """A scenario named PREFIX-NUMBER-MODEL-PLANTSxCHANNELS. Any 32 numbers in a row hold every pair."""
    model = list(MODELS)[number % len(MODELS)]
    plants, channels = SIZES[number // len(MODELS) % len(SIZES)]
    name = f"{prefix}-{number:02}-{model}-{plants}x{channels}"
    seed = int(rng.integers(2**63))
    return generate_plants(plants, channels, seed, name=name, horizon=HORIZON, **MODELS[model])
