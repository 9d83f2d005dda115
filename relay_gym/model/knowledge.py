"""Channel state information (CSI): a link's loss, averaged over what the gateway does not know of its gain.

    Prob(loss | late gain) = E[loss(gain * power) | late gain]

Links that fade independently lose independently, so averaging each link's loss on its own gives exact
recovery probabilities; `mixture` serves those that share a Markov chain. The averages are integrated once,
into curves of the same kind as the reception law's.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from relay_gym.fading.law import Law, Posterior
from relay_gym.fading.link_chains import LinkChains
from relay_gym.model.network import network
from relay_gym.model.reception import BY_CHANCE, Curves, fit_curves, link_loss, loss_on_curve, reception_curve
from relay_gym.runtime.jit import entry
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import Link

_CELLS = 256
_TOLERANCE = 2e-5  # of an average's fit: about the quadrature's own error on a 1 dB waterfall


class Belief(NamedTuple):
    """For each state and link, which curve gives its loss and how amplitude is scaled on it."""

    curves: Curves
    curve: np.ndarray  # (states, links)
    scale: np.ndarray  # (states, links)
    slotted: bool  # whether a node without power delivers nothing

    def take(self, rows: np.ndarray | slice) -> "Belief":
        """The belief in some of the states."""
        return Belief(self.curves, self.curve[rows], self.scale[rows], self.slotted)


@functools.lru_cache(maxsize=16)
def _average(link: Link, lengths: tuple[int, ...], law: Law, delay: int) -> tuple[Curves, Posterior]:
    """For each length of packet, the mean loss curve under each row of the law's posterior."""
    posterior, reception = law.posterior(delay), reception_curve(link, lengths)
    amplitudes, weights = posterior.amplitudes, posterior.weights
    outage = weights[:, amplitudes == 0].sum(axis=1, keepdims=True)  # loses the packet at any power
    positive, weights = amplitudes[amplitudes > 0], weights.compress(amplitudes > 0, axis=1)

    def averages(x: np.ndarray) -> np.ndarray:
        received = np.outer(positive, x)
        losses = (loss_on_curve(reception, received, curve) for curve in range(len(lengths)))
        return np.vstack([outage + weights @ loss for loss in losses])

    return fit_curves(averages, reception.knee, _CELLS, _TOLERANCE), posterior


_mean_after = functools.lru_cache(maxsize=16)(LinkChains.mean_after)


def certain(scenario: Scenario, gain: np.ndarray) -> Belief:
    """The belief that these (states, links) gains are the true ones."""
    net = network(scenario)
    if not net.has_power:
        return Belief(BY_CHANCE, np.minimum(gain, 1.0, order="C"), np.sqrt(gain, order="C"), slotted=True)
    return Belief(net.curves, np.zeros(gain.shape) + net.curve, np.sqrt(gain, order="C"), net.limits.slotted)


def success_chances(scenario: Scenario, gain: np.ndarray) -> np.ndarray:
    """Without power: the (states, links) chances that a packet sent now arrives, given the known gains."""
    net = network(scenario)
    if net.delay and (chains := net.fading.law.chains):
        predicted = _mean_after(chains, net.delay)[np.arange(gain.shape[1]), chains.states(gain)]
        gain = np.where(np.isinf(gain), gain, predicted)
    return np.minimum(gain, 1.0)


def belief(scenario: Scenario, gain: np.ndarray) -> Belief:
    """What follows from gains that are current, late or mean values, as the scenario says."""
    net = network(scenario)
    if not net.has_power:  # the loss is linear in the gain, so the mean gain says all
        return certain(scenario, success_chances(scenario, gain))
    if scenario.channel.knowledge == "current" or not net.fading.law.varies:
        return certain(scenario, gain)
    curves, posterior = _average(scenario.link, net.packet_lengths, net.fading.law, net.delay)
    late, rows = np.sqrt(net.fade(gain)), np.arange(posterior.late.shape[-1])
    if posterior.late.ndim == 1:
        curve = np.interp(late, posterior.late, rows)
    else:
        by_link = [k * len(rows) + np.interp(late[:, k], own, rows) for k, own in enumerate(posterior.late)]
        curve = np.column_stack(by_link)
    scale = np.sqrt(np.where(np.isinf(gain), gain, net.fading.mean) if net.delay else gain, order="C")
    if posterior.unit:
        scale *= posterior.unit(late)
    curves_of_a_length = len(curves.pieces) // len(net.packet_lengths)
    return Belief(curves, curve + net.curve * curves_of_a_length, scale, net.limits.slotted)


def dependent_losses(scenario: Scenario) -> bool:
    """Whether packets of one step can meet a shared chain whose state the gateway does not know."""
    net = network(scenario)
    return scenario.channel.knowledge != "current" and not net.channels and net.fading.law.together


def mixture(scenario: Scenario, gain: np.ndarray) -> list[tuple[np.ndarray, Belief]]:
    """`belief` as cases with (states,) weights, within each of which the links lose independently.

    With `dependent_losses` the cases are the states of the one chain that all fading links share.
    """
    net = network(scenario)
    if not (dependent_losses(scenario) and (chains := net.fading.law.chains)):
        return [(np.ones(len(gain)), belief(scenario, gain))]
    leader = chains.moving.argmax()
    weights = chains.after(net.delay)[leader, chains.states(gain)[:, leader]]
    mean = np.where(np.isinf(gain), gain, net.fading.mean) if net.delay else gain
    return [
        (weights[:, state], certain(scenario, mean * chains.fades[:, state]))
        for state in np.flatnonzero(weights.any(axis=0))
    ]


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
