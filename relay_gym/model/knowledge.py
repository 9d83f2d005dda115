"""Reception as the gateway can predict it: averaged over what it does not know of each gain.

Links fade independently, so averaging each link's loss on its own gives exact recovery probabilities.
The averages are integrated once, into curves of the same kind as the reception law's.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.network import network
from relay_gym.model.reception import Curves, fit_curves, link_loss, loss_on_curve, reception_curve
from relay_gym.runtime.jit import entry
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import Channel, Link

# Quadrature nodes for sqrt(fade), dense near zero, where a strong link loses its packets.
_ROOTS = (np.arange(2000) + 0.5) / 2000
AMPLITUDES = 7 * _ROOTS**2
_KNOWN = np.linspace(0, 5, 257)  # the late sqrt(fade) that each curve is conditioned on
_REPLAY_BINS = 16


class Belief(NamedTuple):
    """For each state and link, which curve gives its loss and how amplitude is scaled on it."""

    curves: Curves
    curve: np.ndarray  # (states, links)
    scale: np.ndarray  # (states, links)


def _nakagami_log_density(channel: Channel, rho: float, known: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln, i0e, ive

    m, r = channel.m, AMPLITUDES
    precision = m / (1 - rho * rho)
    z = np.maximum(2 * precision * rho * known * r, 1e-300)
    bessel = i0e(z) if m == 1 else ive(m - 1, np.minimum(z, 1e9))
    near_zero = -(m - 1) * math.log(2) - gammaln(m) - z
    scaled = np.where(bessel > 1e-280, np.log(np.maximum(bessel, 1e-280)) - (m - 1) * np.log(z), near_zero)
    return (2 * m - 1) * np.log(r) - precision * (r - rho * known) ** 2 + scaled


def _rician_log_density(channel: Channel, rho: float, known: np.ndarray) -> np.ndarray:
    """A mixture of Rice laws over the late amplitude's unknown phase, which is von Mises."""
    from scipy.special import i0e

    k, r = channel.k_factor, AMPLITUDES
    sight, precision = math.sqrt(k / (k + 1)), (k + 1) / (1 - rho * rho)
    concentration = 2 * (k + 1) * sight * known
    widest = np.minimum(math.pi, 6 / np.sqrt(concentration + 1e-12))
    total = np.full((len(known), len(r)), -np.inf)
    for fraction in (np.arange(12) + 0.5) / 12:
        centre = np.abs(sight + rho * (known * np.exp(1j * fraction * widest) - sight))
        rice = np.log(r * i0e(2 * precision * centre * r)) - precision * (r - centre) ** 2
        total = np.logaddexp(total, rice + concentration * np.cos(fraction * widest))
    return total


# The log density of sqrt(fade) at AMPLITUDES, up to a constant, given a column of earlier values.
DENSITIES = {
    "rayleigh": _nakagami_log_density,
    "nakagami": _nakagami_log_density,
    "rician": _rician_log_density,
}


def amplitude_weights(channel: Channel, rho: float = 0.0) -> np.ndarray:
    """Quadrature weights on AMPLITUDES: one row, or with memory a row for each late amplitude."""
    known = _KNOWN[:, None] if rho else np.ones((1, 1))
    density = DENSITIES[channel.fading](channel, rho, known)
    weights = np.exp(density - density.max(axis=1, keepdims=True)) * _ROOTS
    return weights / weights.sum(axis=1, keepdims=True)


def _average(link: Link, weights: np.ndarray) -> Curves:
    law = reception_curve(link)
    return fit_curves(lambda x: weights @ loss_on_curve(law, np.outer(AMPLITUDES, x)), law.knee, 256)


@functools.lru_cache(maxsize=16)
def _law_curves(link: Link, channel: Channel, rho: float) -> Curves:
    return _average(link, amplitude_weights(channel, rho))


@functools.lru_cache(maxsize=4)
def _replay_curves(scenario: Scenario, delay: int) -> tuple[Curves, np.ndarray]:
    """Each link's empirical curve in each quantile bin of its late amplitude, and the bins' centres."""
    amplitude = np.sqrt(network(scenario).fading.recording)
    nodes = np.minimum(np.sqrt(amplitude / 7) * len(_ROOTS), len(_ROOTS) - 1).astype(int)
    late = np.roll(amplitude, delay, axis=0)
    weights, centres = [], []
    for k in range(amplitude.shape[1]):
        for rows in np.array_split(np.argsort(late[:, k]), min(_REPLAY_BINS, len(late)) if delay else 1):
            weights.append(np.bincount(nodes[rows, k], minlength=len(_ROOTS)) / len(rows))
            centres.append(late[rows, k].mean())
    return _average(scenario.link, np.array(weights)), np.reshape(centres, (amplitude.shape[1], -1))


def certain(scenario: Scenario, gain: np.ndarray) -> Belief:
    """The belief that these (states, links) gains are the true ones."""
    return Belief(network(scenario).curves, np.zeros(gain.shape), np.sqrt(gain, order="C"))


def belief(scenario: Scenario, gain: np.ndarray) -> Belief:
    """What follows from gains that are current, late or mean values, as the scenario says."""
    channel = scenario.channel
    if channel.knowledge == "current" or channel.fading == "constant":
        return certain(scenario, gain)
    net = network(scenario)
    mean, curve = net.fading.mean, np.zeros(gain.shape)
    known = np.sqrt(net.fade(gain))
    scale = np.sqrt(np.where(np.isinf(gain), gain, mean) if net.delay else gain, order="C")
    if channel.fading == "replay":
        curves, centres = _replay_curves(scenario, net.delay)
        for k, bins in enumerate(centres):
            curve[:, k] = k * len(bins) + np.interp(known[:, k], bins, np.arange(len(bins)))
        return Belief(curves, curve, scale)
    rho = channel.correlation**net.delay if net.delay else 0.0
    if rho:
        curve[:] = np.minimum(known / _KNOWN[1], len(_KNOWN) - 1)
    return Belief(_law_curves(scenario.link, channel, rho), curve, scale)


@entry
def link_losses(belief: Belief, sender: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(states, links) loss probabilities at these (states, transmitters) powers."""
    result = np.empty(belief.scale.shape)
    for s in range(len(result)):
        for k in range(len(sender)):
            amplitude = math.sqrt(power[s, sender[k]])
            result[s, k] = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude)[0]
    return result
