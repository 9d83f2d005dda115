"""One random network of a suite: its geometry, listening sets, packet size and budget."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from relay_gym.scenario import Scenario
from relay_gym.scenario.generate import NEAR_FIELD, rounded
from relay_gym.suites.plants import PLANTS, log_uniform

PACKET_BITS = (4, 5, 6, 6, 12, 32)  # past 6 bits the curve is steep, and local search takes far longer
MOST_HEARD = 5
HORIZON = 100
_SHADOWING_DB = 2.0  # the standard deviation of a link's mean gain around the path-loss law
_SUPPLY, _SUPPLY_IF_UNSTABLE = (0.25, 3.0), (0.7, 3.0)  # see `_budget`
_rounded = functools.partial(rounded, digits=5)


# Positions are complex numbers, with the gateway at 0.
def _ring(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(0.8, 1.2, count) * np.exp(2j * np.pi * (np.arange(count) + rng.random(count)) / count)


def _disc(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.sqrt(rng.uniform(0.1, 2, count)) * np.exp(2j * np.pi * rng.random(count))


def _clusters(rng: np.random.Generator, count: int) -> np.ndarray:
    centres = _ring(rng, 1 + count // 6)
    return rng.choice(centres, count) + rng.normal(0, 0.15, count) + 1j * rng.normal(0, 0.15, count)


def _corridor(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.sort(rng.uniform(0.4, 1.6, count)) + 1j * rng.uniform(-0.15, 0.15, count)


def _far_field(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(0.9, 1.5, count) + 1j * rng.uniform(-0.6, 0.6, count)


# Five of them against six plants, so that 30 networks in a row hold every pair.
GEOMETRIES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "ring": _ring,
    "disc": _disc,
    "clusters": _clusters,
    "corridor": _corridor,
    "far-field": _far_field,
}


def _budget(gain: np.ndarray, bits: int, supply: float) -> float:
    """`supply` times what brings half of each sensor's packets through, at the typical mean gain."""
    snr = NormalDist().inv_cdf(0.5 ** (1 / bits)) ** 2
    return supply * len(gain) * snr / np.exp(np.log(gain).mean())


def draw_network(rng: np.random.Generator, sizes: tuple[int, int], number: int, prefix: str) -> Scenario:
    """A network with BPSK over Rayleigh fading, named PREFIX-NUMBER-PLANT-GEOMETRY.

    Args:
        sizes: the fewest and the most sensors. There are a quarter to three quarters as many relays.
        number: picks the kinds of plant and geometry, each in turn.
    """
    kind, geometry = list(PLANTS)[number % len(PLANTS)], list(GEOMETRIES)[number % len(GEOMETRIES)]
    count = int(rng.integers(sizes[0], sizes[1] + 1))
    plant, sensor_at = PLANTS[kind](rng, count), GEOMETRIES[geometry](rng, count)
    path_loss, bits = rng.uniform(2, 4), int(rng.choice(PACKET_BITS))

    def gain(offset: Any) -> np.ndarray:
        shadowing = 10 ** (rng.normal(0, _SHADOWING_DB, np.shape(offset)) / 10)
        return shadowing * np.maximum(np.abs(offset), NEAR_FIELD) ** -path_loss

    def node(at: complex, direct: np.ndarray) -> dict[str, Any]:
        return {"gain": _rounded(direct), "position": _rounded([at.real, at.imag])}

    def relay(served: int) -> dict[str, Any]:
        """It stands part of the way to one sensor, and hears that one and its nearest neighbours."""
        at = sensor_at[served] * rng.uniform(0.35, 0.75) * np.exp(1j * rng.normal(0, 0.2))
        nearest = np.argsort(np.abs(sensor_at - sensor_at[served]))
        heard = np.sort(nearest[: rng.choice([1, *2 * list(range(2, MOST_HEARD + 1))])])
        listening = {"listens": heard.tolist(), "listen_gain": _rounded(gain(sensor_at[heard] - at))}
        return node(at, gain(at)) | listening

    signal = np.einsum("ia,ab,ib->i", plant.C, plant.Q, plant.C)
    noise = signal * log_uniform(rng, 0.1, 3) * log_uniform(rng, 0.3, 3, count)
    direct = gain(sensor_at)
    grows = np.abs(np.linalg.eigvals(plant.A)).max() >= 1
    supply = log_uniform(rng, *(_SUPPLY_IF_UNSTABLE if grows else _SUPPLY)).item()
    relays = max(1, round(count * rng.uniform(0.25, 0.75)))
    return Scenario.load(
        {
            "name": f"{prefix}-{number:02}-{kind}-{geometry}",
            "power_budget": _rounded(_budget(direct, bits, supply)),
            "horizon": HORIZON,
            "process": {"A": _rounded(plant.A), "Q": _rounded((plant.Q + plant.Q.T) / 2)},
            "link": {"bits": bits},
            "sensors": [
                node(sensor_at[i], direct[i]) | {"C": _rounded(plant.C[i]), "R": _rounded(noise[i])}
                for i in range(count)
            ],
            "relays": [relay(served) for served in rng.permutation(count)[:relays]],
        }
    )
