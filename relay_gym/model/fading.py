"""Fading laws. A link's power gain is its mean times a `fade` of mean 1; links are independent.

`correlation` is rho in h' = rho h + sqrt(1 - rho^2) w, for the scattered part of the amplitude h.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.draws import exponential, gamma, normal, uniform
from relay_gym.runtime.jit import compiled
from relay_gym.scenario import Scenario, link_gains, replayed_gains

RAYLEIGH, RICIAN, NAKAGAMI, CONSTANT, REPLAY = range(5)
LAWS = {"rayleigh": RAYLEIGH, "rician": RICIAN, "nakagami": NAKAGAMI, "constant": CONSTANT, "replay": REPLAY}


class Fading(NamedTuple):
    law: int
    shape: float  # Rician K or Nakagami m
    correlation: float
    mean: np.ndarray  # (links,) power gain; inf for a perfect link
    recording: np.ndarray  # (steps, links) fades to replay


class Fades(NamedTuple):
    history: np.ndarray  # (delay + 1, links, copies); row 0 is now
    scatter: np.ndarray  # (2, links, copies) real and imaginary parts of the scattered amplitude
    cursor: np.ndarray  # (copies,) row of the recording


def build_fading(scenario: Scenario) -> Fading:
    channel = scenario.channel
    mean = np.array(link_gains(scenario))
    recording = np.ones((0, len(mean)))
    if channel.file:
        gains, fades = replayed_gains(scenario), np.isfinite(mean)
        recording = np.ones((len(gains), len(mean)))
        recording[:, fades] = gains / np.where(mean[fades] > 0, mean[fades], 1)
    shape = {"rician": channel.k_factor, "nakagami": channel.m}.get(channel.fading, 0.0)
    return Fading(LAWS[channel.fading], shape, channel.correlation, mean, recording)


@compiled
def _rayleigh(fade: np.ndarray, stream: np.ndarray, lanes: range) -> None:
    for j in lanes:
        fade[j] = exponential(stream, j)


@compiled
def _rician(
    k: float,
    rho: float,
    fade: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
    stream: np.ndarray,
    lanes: range,
) -> None:
    """|line of sight + scatter|^2, with K times as much power in the first."""
    sight, spread = math.sqrt(k / (k + 1)), math.sqrt((1 - rho * rho) / (2 * k + 2))
    for j in lanes:
        real[j] = rho * real[j] + spread * normal(stream, j)
        imag[j] = rho * imag[j] + spread * normal(stream, j)
        fade[j] = (sight + real[j]) ** 2 + imag[j] ** 2


@compiled
def _nakagami(m: float, rho: float, fade: np.ndarray, stream: np.ndarray, lanes: range) -> None:
    """The squared length of 2m Gauss-Markov components, in a form that holds for any real m >= 1/2."""
    fresh = (1 - rho * rho) / m
    for j in lanes:
        along = rho * math.sqrt(fade[j]) + math.sqrt(fresh / 2) * normal(stream, j)
        fade[j] = along * along + fresh * gamma(stream, j, m - 0.5)


@compiled
def advance_fades(fading: Fading, rho: float, fades: Fades, stream: np.ndarray, lanes: range) -> None:
    """Age the history and draw the next block's fades."""
    history = fades.history
    for k in range(len(fading.mean)):
        if fading.mean[k] == math.inf:
            continue
        for age in range(len(history) - 1, 0, -1):
            for j in lanes:
                history[age, k, j] = history[age - 1, k, j]
        fade = history[0, k]
        if fading.law == RAYLEIGH and fading.correlation == 0:
            _rayleigh(fade, stream, lanes)
        elif fading.law == RAYLEIGH or fading.law == RICIAN:
            _rician(fading.shape, rho, fade, fades.scatter[0, k], fades.scatter[1, k], stream, lanes)
        elif fading.law == NAKAGAMI:
            _nakagami(fading.shape, rho, fade, stream, lanes)
        elif fading.law == REPLAY:
            for j in lanes:
                fade[j] = fading.recording[fades.cursor[j], k]
    if fading.law == REPLAY:
        for j in lanes:
            fades.cursor[j] = (fades.cursor[j] + 1) % len(fading.recording)


@compiled
def start_fades(fading: Fading, fades: Fades, stream: np.ndarray, lanes: range) -> None:
    """Fill the history from the stationary law; a replay starts at a random row and wraps around."""
    if fading.law == REPLAY:
        for j in lanes:
            fades.cursor[j] = int(uniform(stream, j) * len(fading.recording))
    for age in range(len(fades.history)):
        advance_fades(fading, fading.correlation if age else 0.0, fades, stream, lanes)
