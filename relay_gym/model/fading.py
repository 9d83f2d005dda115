"""Fading laws. A link's power gain is its mean times a `fade` of mean 1; links are independent.

`correlation` is rho in h' = rho h + sqrt(1 - rho^2) w, for the scattered part of the amplitude h.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.draws import draw_exponentials, gamma, normal, uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario import Scenario, link_gains, replayed_gains
from relay_gym.scenario.quantiles import with_mean_one

RAYLEIGH, RICIAN, NAKAGAMI, CONSTANT, REPLAY, CUSTOM = range(6)
LAWS = {
    "rayleigh": RAYLEIGH,
    "rician": RICIAN,
    "nakagami": NAKAGAMI,
    "constant": CONSTANT,
    "replay": REPLAY,
    "custom": CUSTOM,
}


class Fading(NamedTuple):
    law: int
    shape: float  # Rician K or Nakagami m
    correlation: float
    mean: np.ndarray  # (links,) power gain; inf for a perfect link
    recording: np.ndarray  # (steps, links) fades to replay
    quantiles: np.ndarray  # (rows, 2) probabilities and fades of a user's own law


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
    quantiles = with_mean_one(np.array(channel.quantiles)) if channel.quantiles else np.ones((0, 2))
    return Fading(LAWS[channel.fading], shape, channel.correlation, mean, recording, quantiles)


def allocate_fades(fading: Fading, delay: int, width: int) -> Fades:
    links = len(fading.mean)
    return Fades(np.ones((delay + 1, links, width)), np.zeros((2, links, width)), np.zeros(width, np.int64))


@kernel
def _rayleigh(links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for link in links:
        draw_exponentials(stream, fade[link], span(start, stop))


@kernel
def _rician(
    k: float,
    rho: float,
    scatter: np.ndarray,
    links: np.ndarray,
    fade: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """|line of sight + scatter|^2, with K times as much power in the first."""
    sight, spread = math.sqrt(k / (k + 1)), math.sqrt((1 - rho * rho) / (2 * k + 2))
    for link in links:
        real, imag = scatter[0, link], scatter[1, link]
        for j in span(start, stop):
            real[j] = rho * real[j] + spread * normal(stream, j)
            imag[j] = rho * imag[j] + spread * normal(stream, j)
            fade[link, j] = (sight + real[j]) ** 2 + imag[j] ** 2


@kernel
def _nakagami(
    m: float, rho: float, links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int
) -> None:
    """The squared length of 2m Gauss-Markov components, in a form that holds for any real m >= 1/2."""
    fresh = (1 - rho * rho) / m
    for link in links:
        for j in span(start, stop):
            along = rho * math.sqrt(fade[link, j]) + math.sqrt(fresh / 2) * normal(stream, j)
            fade[link, j] = along * along + fresh * gamma(stream, j, m - 0.5)


@kernel
def _custom(
    quantiles: np.ndarray, links: np.ndarray, fade: np.ndarray, stream: np.ndarray, start: int, stop: int
) -> None:
    """The quantile at a uniform draw. It uses the draws as `_rayleigh` does, so the two stay paired."""
    for link in links:
        for j in span(start, stop):
            level = 1 - uniform(stream, j)
            row, candidates = np.uint64(0), np.uint64(len(quantiles) - 1)
            while candidates > 1:  # bisect for the last row at or below the level
                half = candidates >> np.uint64(1)
                row += half * np.uint64(quantiles[row + half, 0] <= level)
                candidates -= half
            above = row + np.uint64(1)
            share = (level - quantiles[row, 0]) / (quantiles[above, 0] - quantiles[row, 0])
            fade[link, j] = quantiles[row, 1] + share * (quantiles[above, 1] - quantiles[row, 1])


@kernel
def _replay(
    recording: np.ndarray, cursor: np.ndarray, links: np.ndarray, fade: np.ndarray, start: int, stop: int
) -> None:
    for j in span(start, stop):
        for link in links:
            fade[link, j] = recording[cursor[j], link]
        cursor[j] = (cursor[j] + 1) % len(recording)


@kernel
def _pick_row(rows: int, cursor: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for j in span(start, stop):
        cursor[j] = int(uniform(stream, j) * rows)


@kernel
def _age(history: np.ndarray, start: int, stop: int) -> None:
    for age in range(len(history) - 1, 0, -1):
        for link in range(history.shape[1]):
            for j in span(start, stop):
                history[age, link, j] = history[age - 1, link, j]


def _draw(fading: Fading, rho: float, fades: Fades, stream: np.ndarray) -> list[Stage]:
    """The law's stage, which overwrites the present fades."""
    links, now = np.flatnonzero(np.isfinite(fading.mean)), fades.history[0]
    if fading.law == RAYLEIGH and fading.correlation == 0:
        return [stage(_rayleigh, links, now, stream)]
    if fading.law in (RAYLEIGH, RICIAN):
        return [stage(_rician, fading.shape, rho, fades.scatter, links, now, stream)]
    if fading.law == NAKAGAMI:
        return [stage(_nakagami, fading.shape, rho, links, now, stream)]
    if fading.law == CUSTOM:
        return [stage(_custom, fading.quantiles, links, now, stream)]
    if fading.law == REPLAY:
        return [stage(_replay, fading.recording, fades.cursor, links, now)]
    return []


def advance_fades(fading: Fading, fades: Fades, stream: np.ndarray) -> list[Stage]:
    """The stages that age the history and draw the next block's fades."""
    ageing = [stage(_age, fades.history)] if len(fades.history) > 1 else []
    return ageing + _draw(fading, fading.correlation, fades, stream)


def start_fades(fading: Fading, fades: Fades, stream: np.ndarray) -> list[Stage]:
    """The stages that fill the history from the stationary law. A replay starts at a random row."""
    stages = [stage(_pick_row, len(fading.recording), fades.cursor, stream)] if fading.law == REPLAY else []
    stages += _draw(fading, 0.0, fades, stream)
    return stages + advance_fades(fading, fades, stream) * (len(fades.history) - 1)
