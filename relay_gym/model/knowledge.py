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
from relay_gym.scenario.quantiles import quantile, with_mean_one
from relay_gym.scenario.sections import Channel, Link

# Quadrature nodes for sqrt(fade), dense near zero, where a strong link loses its packets.
_ROOTS = (np.arange(2000) + 0.5) / 2000
AMPLITUDES = 7 * _ROOTS**2
# Probabilities that cut up a table of quantiles, dense in both tails.
_LEVELS = np.sin(np.linspace(0, math.pi / 2, 3001)) ** 4
# The late sqrt(fade) that each curve is conditioned on, dense near zero, where the curves differ most.
_KNOWN = 5 * np.linspace(0, 1, 257) ** 2
_CELLS = 256
_TOLERANCE = 2e-5  # of an average's fit: about the quadrature's own error on a 1 dB waterfall
_REPLAY_BINS = 16


class Belief(NamedTuple):
    """For each state and link, which curve gives its loss and how amplitude is scaled on it."""

    curves: Curves
    curve: np.ndarray  # (states, links)
    scale: np.ndarray  # (states, links)
    slotted: bool  # whether a node without power delivers nothing

    def take(self, rows: np.ndarray | slice) -> "Belief":
        """The belief in some of the states."""
        return Belief(self.curves, self.curve[rows], self.scale[rows], self.slotted)


def _nakagami_log_density(channel: Channel, rho: float, known: np.ndarray, r: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln, i0e, ive

    m = channel.m
    precision = m / (1 - rho * rho)
    z = np.maximum(2 * precision * rho * known * r, 1e-300)
    bessel = i0e(z) if m == 1 else ive(m - 1, np.minimum(z, 1e9))
    near_zero = -(m - 1) * math.log(2) - gammaln(m) - z
    scaled = np.where(bessel > 1e-280, np.log(np.maximum(bessel, 1e-280)) - (m - 1) * np.log(z), near_zero)
    return (2 * m - 1) * np.log(r) - precision * (r - rho * known) ** 2 + scaled


def _rician_log_density(channel: Channel, rho: float, known: np.ndarray, r: np.ndarray) -> np.ndarray:
    """A mixture of Rice laws over the late amplitude's unknown phase, which is von Mises."""
    from scipy.special import i0e

    k = channel.k_factor
    sight, precision = math.sqrt(k / (k + 1)), (k + 1) / (1 - rho * rho)
    concentration = 2 * (k + 1) * sight * known
    widest = np.minimum(math.pi, 6 / np.sqrt(concentration + 1e-12))
    total = np.full(r.shape, -np.inf)
    for fraction in (np.arange(12) + 0.5) / 12:
        centre = np.abs(sight + rho * (known * np.exp(1j * fraction * widest) - sight))
        rice = np.log(r * i0e(2 * precision * centre * r)) - precision * (r - centre) ** 2
        total = np.logaddexp(total, rice + concentration * np.cos(fraction * widest))
    return total


# The log density of sqrt(fade) at the values r, up to a constant, given a column of earlier values.
DENSITIES = {
    "rayleigh": _nakagami_log_density,
    "nakagami": _nakagami_log_density,
    "rician": _rician_log_density,
}


def _typical_amplitude(channel: Channel, rho: float, known: np.ndarray) -> np.ndarray:
    """About the root mean square of sqrt(fade), given its late values; 1 if they tell nothing."""
    k = channel.k_factor if channel.fading == "rician" else 0.0
    sight = math.sqrt(k / (k + 1))
    return np.sqrt((sight + rho * (known - sight)) ** 2 + (1 - rho * rho) / (k + 1))


def amplitude_weights(channel: Channel, rho: float = 0.0) -> np.ndarray:
    """Quadrature weights on AMPLITUDES for sqrt(fade), in units of its `_typical_amplitude`.

    There is one row, or with a correlation `rho` to a late amplitude, a row for each of _KNOWN.
    """
    known = _KNOWN[:, None] if rho else np.ones((1, 1))
    density = DENSITIES[channel.fading](
        channel, rho, known, AMPLITUDES * _typical_amplitude(channel, rho, known)
    )
    weights = np.exp(density - density.max(axis=1, keepdims=True)) * _ROOTS
    return weights / weights.sum(axis=1, keepdims=True)


def _quadrature(channel: Channel, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of sqrt(fade), and rows of weights on them as from `amplitude_weights`.

    A law with no density gets values of its own: each atom is one, and they reach as far as its tails.
    """
    if channel.quantiles is None:
        return AMPLITUDES, amplitude_weights(channel, rho)
    table = with_mean_one(np.array(channel.quantiles))
    edges = np.union1d(table[:, 0], _LEVELS)
    middles = np.minimum((edges[:-1] + edges[1:]) / 2, np.nextafter(1, 0))
    fades, cell_fade = np.unique(quantile(table, middles), return_inverse=True)
    return np.sqrt(fades), np.bincount(cell_fade, np.diff(edges))[None]


def _average(link: Link, lengths: tuple[int, ...], amplitudes: np.ndarray, weights: np.ndarray) -> Curves:
    """The law, averaged over amplitudes: for each length of packet, a curve for each row of the weights.

    An amplitude of 0 is an outage, which loses the packet at any power.
    """
    law = reception_curve(link, lengths)
    outage = weights[:, amplitudes == 0].sum(axis=1, keepdims=True)
    positive, weights = amplitudes[amplitudes > 0], weights.compress(amplitudes > 0, axis=1)

    def averages(x: np.ndarray) -> np.ndarray:
        received = np.outer(positive, x)
        losses = (loss_on_curve(law, received, curve) for curve in range(len(lengths)))
        return np.vstack([outage + weights @ loss for loss in losses])

    return fit_curves(averages, law.knee, _CELLS, _TOLERANCE)


@functools.lru_cache(maxsize=16)
def _law_curves(link: Link, lengths: tuple[int, ...], channel: Channel, rho: float) -> Curves:
    """For each length one curve, or with memory one for each late amplitude in _KNOWN.

    Each is drawn in units of its `_typical_amplitude`. That puts the waterfalls of neighbours in the same
    place, so that a blend of two is accurate even when they are steep.
    """
    return _average(link, lengths, *_quadrature(channel, rho))


def _empirical_weights(amplitude: np.ndarray) -> np.ndarray:
    """Weights on 0 and then AMPLITUDES for a sample of sqrt(fade).

    Each positive value is shared between its two neighbours in AMPLITUDES.
    """
    size = len(AMPLITUDES)
    place = np.interp(amplitude[amplitude > 0], AMPLITUDES, np.arange(size))
    below = np.minimum(place.astype(int), size - 2)
    upper_share = place - below
    counts = np.bincount(below, 1 - upper_share, size) + np.bincount(below + 1, upper_share, size)
    return np.append(np.count_nonzero(amplitude == 0), counts) / len(amplitude)


@functools.lru_cache(maxsize=4)
def _replay_curves(scenario: Scenario, delay: int) -> tuple[Curves, np.ndarray]:
    """Each link's empirical curve in each quantile bin of its late amplitude, and the bins' centres.

    Of a recording that is split, the gateway has seen only the training part.
    """
    net = network(scenario.for_training())
    amplitude = np.sqrt(net.fading.recording)
    late = np.roll(amplitude, delay, axis=0)
    weights, centres = [], []
    for k in range(amplitude.shape[1]):
        for rows in np.array_split(np.argsort(late[:, k]), min(_REPLAY_BINS, len(late)) if delay else 1):
            weights.append(_empirical_weights(amplitude[rows, k]))
            centres.append(late[rows, k].mean())
    curves = _average(scenario.link, net.packet_lengths, np.append(0, AMPLITUDES), np.array(weights))
    return curves, np.reshape(centres, (amplitude.shape[1], -1))


def certain(scenario: Scenario, gain: np.ndarray) -> Belief:
    """The belief that these (states, links) gains are the true ones."""
    net = network(scenario)
    return Belief(net.curves, np.zeros(gain.shape) + net.curve, np.sqrt(gain, order="C"), net.limits.slotted)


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
    else:
        rho = channel.correlation**net.delay if net.delay else 0.0
        curves = _law_curves(scenario.link, net.packet_lengths, channel, rho)
        if rho:
            curve[:] = np.interp(known, _KNOWN, np.arange(len(_KNOWN)))
            scale *= _typical_amplitude(channel, rho, known)
    curves_of_a_length = len(curves.pieces) // len(net.packet_lengths)
    return Belief(curves, curve + net.curve * curves_of_a_length, scale, net.limits.slotted)


@entry
def link_losses(belief: Belief, sender: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(states, links) loss probabilities at these (states, transmitters) powers."""
    result = np.empty(belief.scale.shape)
    for s in range(len(result)):
        for k in range(len(sender)):
            amplitude = math.sqrt(power[s, sender[k]])
            result[s, k] = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude)[0]
            if belief.slotted and amplitude == 0:
                result[s, k] = 1.0
    return result
