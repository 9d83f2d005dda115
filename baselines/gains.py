"""Points that stand for the law of the gains, for integrating over them."""

import numpy as np

from relay_gym.model.knowledge import AMPLITUDES, amplitude_weights
from relay_gym.model.network import network
from relay_gym.scenario import Scenario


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
    return mean * np.maximum(fade_quantiles(scenario, levels), 1e-300)
