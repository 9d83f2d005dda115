"""Points that stand for the law of the gains, for integrating over them."""

import numpy as np

from relay_gym.model.knowledge import AMPLITUDES, amplitude_weights
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

BLOCKS = 8  # equal runs of the Sobol points, each of which covers the law evenly by itself


def is_independent(scenario: Scenario) -> bool:
    """Whether each step's gains are drawn afresh, as the paper assumes."""
    return scenario.channel.fading != "replay" and scenario.channel.correlation == 0


def fade_quantiles(scenario: Scenario, levels: np.ndarray) -> np.ndarray:
    """Each link's fade at (points, links) probability levels."""
    channel = scenario.channel
    if channel.fading == "constant":
        return np.ones(levels.shape)
    if channel.fading == "replay":
        ordered = np.sort(network(scenario).fading.recording, axis=0)
        return np.take_along_axis(ordered, (levels * len(ordered)).astype(int), axis=0)
    weights = amplitude_weights(channel)[0]
    return np.interp(levels, np.cumsum(weights) - weights / 2, AMPLITUDES) ** 2


def known_gains(scenario: Scenario, count: int, seed: int) -> np.ndarray:
    """(count, links) scrambled Sobol points of what the gateway knows; one row if that never varies."""
    from scipy.stats import qmc

    mean, channel = network(scenario).fading.mean, scenario.channel
    blind = channel.knowledge == "statistics" or (channel.knowledge == "delayed" and is_independent(scenario))
    if blind or channel.fading == "constant":
        return mean[None].copy()
    levels = qmc.Sobol(len(mean), rng=seed).random_base2(max(count - 1, 1).bit_length())
    if channel.fading == "replay":  # whole rows, as recorded links may fade together
        recording = network(scenario).fading.recording
        fades = recording[(levels[:, 0] * len(recording)).astype(int)]
    else:
        fades = fade_quantiles(scenario, levels)
    return mean * np.maximum(fades, 1e-300)


def sampling_margin(block_means: np.ndarray) -> float:
    """Three standard errors of the mean over `BLOCKS` runs of the points.

    It treats the runs as independent. They complement each other, so the true error is usually far less.
    """
    return float(3 * block_means.std(ddof=1) / np.sqrt(len(block_means)))
