"""Points that stand for the law of the gains, for integrating over them."""

import numpy as np

from relay_gym.model.knowledge import AMPLITUDES, amplitude_weights
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.scenario.quantiles import quantile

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
    if channel.fading == "custom":
        return quantile(network(scenario).fading.quantiles, levels)
    weights = amplitude_weights(channel)[0]
    return np.interp(levels, np.cumsum(weights) - weights / 2, AMPLITUDES) ** 2


def known_gains(
    scenario: Scenario, count: int, seed: int, *, with_peaks: bool = False, with_troughs: bool = False
) -> np.ndarray:
    """(count, links) scrambled Sobol points of what the gateway knows; one row if that never varies.

    A user's law may have peaks or troughs that decide the cost, and yet are rarer than 1 / count. The two
    flags move each link's highest or lowest point to the end of such a law. A bound then errs on the safe
    side, with the peaks; and an estimate, with both, shows them in its error.
    """
    from scipy.stats import qmc

    mean, channel = network(scenario).fading.mean, scenario.channel
    blind = channel.knowledge == "statistics" or (channel.knowledge == "delayed" and is_independent(scenario))
    if blind or channel.fading == "constant":
        return mean[None].copy()
    levels = qmc.Sobol(len(mean), rng=seed).random_base2(max(count - 1, 1).bit_length())
    if with_peaks and channel.fading == "custom":
        levels[levels == levels.max(axis=0)] = np.nextafter(1, 0)
    if with_troughs and channel.fading == "custom":
        levels[levels == levels.min(axis=0)] = 0
    if channel.fading == "replay":  # whole rows, as recorded links may fade together
        recording = network(scenario).fading.recording
        fades = recording[(levels[:, 0] * len(recording)).astype(int)]
    else:
        fades = fade_quantiles(scenario, levels)
    return mean * np.maximum(fades, 1e-300)


def unseen_chance(scenario: Scenario, points: np.ndarray) -> float:
    """The rule of three, for an atom of a user's law that all these `known_gains` may miss or miscount."""
    is_sample = not np.array_equal(points, np.broadcast_to(network(scenario).fading.mean, points.shape))
    return 3 / len(points) if scenario.channel.fading == "custom" and is_sample else 0.0


def sampling_margin(block_means: np.ndarray) -> float:
    """Three standard errors of the mean over `BLOCKS` runs of the points.

    It treats the runs as independent. They complement each other, so the true error is usually far less.
    """
    return float(3 * block_means.std(ddof=1) / np.sqrt(len(block_means)))
