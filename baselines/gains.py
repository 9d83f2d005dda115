"""Quasi-Monte Carlo integration over the gains: scrambled Sobol points, and the error of a mean on them."""

import numpy as np

from relay_gym.model.network import network
from relay_gym.scenario import Scenario

BLOCKS = 8  # equal runs of the Sobol points, each of which covers the law evenly by itself


def faded(mean: np.ndarray, fades: np.ndarray) -> np.ndarray:
    """The gains at (points, links) fades. A perfect link stays perfect, even at a fade of 0."""
    return np.multiply(mean, fades, out=np.full(fades.shape, np.inf), where=np.isfinite(mean))


def known_gains(
    scenario: Scenario, count: int, seed: int, *, with_peaks: bool = False, with_troughs: bool = False
) -> np.ndarray:
    """(count, links) scrambled Sobol points of what the gateway knows; one row if that never varies.

    A law may have peaks or troughs that decide the cost, and yet are rarer than 1 / count. The two
    flags move each link's highest or lowest point to the end of such a law. A bound then errs on the safe
    side, with the peaks; and an estimate, with both, shows them in its error.
    """
    from scipy.stats import qmc

    fading, knowledge = network(scenario).fading, scenario.channel.knowledge
    law, mean = fading.law, fading.mean
    if knowledge == "statistics" or (knowledge == "delayed" and fading.independent) or not law.varies:
        return mean[None].copy()
    levels = qmc.Sobol(len(mean), rng=seed).random_base2(max(count - 1, 1).bit_length())
    if with_peaks and law.has_rare_fades:
        levels[levels == levels.max(axis=0)] = np.nextafter(1, 0)
    if with_troughs and law.has_rare_fades:
        levels[levels == levels.min(axis=0)] = 0
    return faded(mean, law.points(levels))


def unseen_chance(scenario: Scenario, points: np.ndarray) -> float:
    """The rule of three, for an atom of the law that all these `known_gains` may miss or miscount."""
    fading = network(scenario).fading
    is_sample = not np.array_equal(points, np.broadcast_to(fading.mean, points.shape))
    return 3 / len(points) if fading.law.has_rare_fades and is_sample else 0.0


def sampling_margin(values: np.ndarray, one_point: float | None = None) -> float:
    """Three standard errors of a mean over the points, from `BLOCKS` runs of them.

    It treats the runs as independent. They complement each other, so the true error is usually far less.
    But at a jump, such as an atom of the law, all runs may miscount alike, by up to one point in all. So
    the margin is at least what `one_point` can change the mean by.

    Args:
        values: one for each point, or means over equal runs of the points.
        one_point: by default, the range of the values over their count.
    """
    if len(values) == 1:
        return 0.0
    spread = 3 * values.reshape(BLOCKS, -1).mean(axis=1).std(ddof=1) / np.sqrt(BLOCKS)
    return float(max(spread, np.ptp(values) / len(values) if one_point is None else one_point))
