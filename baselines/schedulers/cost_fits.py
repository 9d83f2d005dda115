"""How a planner's value of P' becomes the cost of a one-step problem: exactly, or by a linear fit.

network                                                      the value is taken
up to 14 transmitters; or up to 6 slots, 14 sensors and      at every outcome, which is exact
    128 sets that a step can recover
local estimates: larger, on channels, or with neither        with each plant recovered alone
    relays nor power
larger, with independent scalar plants                       along a secant for each plant
any other                                                    along its tangent at P
"""

import math
from typing import Protocol

import numpy as np

from baselines.one_step.problem import Cost, CostTable, Savings, WeightedTrace
from baselines.one_step.size import has_few_packets, has_few_slots
from relay_gym.expectation import ROUTINE_EXACT_PACKETS, next_covariances
from relay_gym.model.links import as_masks
from relay_gym.model.network import Network
from relay_gym.model.plant import square_root
from relay_gym.model.relaying import relaying_of

_PROBE = 0.01  # the nudge that finds a cost's slope, over the mean variance of a state
_MOST_SETS = 128  # that are listed under slots


class CostFit(Protocol):
    # (states, points, *estimator.shape) the P' to value; penalties are probed at the first
    covariance: np.ndarray

    def costs(self, value: np.ndarray, rows: np.ndarray) -> tuple[Cost, np.ndarray | float]:
        """A Problem's cost and a constant to add, from (problems, points) values in the states `rows`."""


class EveryOutcome:
    """P' for each outcome that a step can have, which is exact for any cost."""

    def __init__(self, net: Network, prior: np.ndarray) -> None:
        kind = relaying_of(net)
        outcomes = kind.outcome_list(net)
        self._possible = np.ones(len(outcomes), bool)
        if kind.one_hop_xor and has_few_slots(net):
            self._possible = np.bitwise_count(outcomes) <= net.limits.slots
        self.covariance = next_covariances(net, prior, outcomes[self._possible])

    def costs(self, value: np.ndarray, rows: np.ndarray) -> tuple[CostTable, float]:
        if self._possible.all():
            return CostTable(np.require(value, float, ["C", "W"])), 0.0
        table = np.zeros((len(value), len(self._possible)))
        table[:, self._possible] = value
        return CostTable(table), 0.0


class EachPlant:
    """For local estimates: P' with nothing recovered, and with each plant recovered alone.

    That is exact for a sum of functions of each plant's covariance.
    """

    def __init__(self, net: Network, prior: np.ndarray) -> None:
        chance, plants = np.zeros(prior.shape[:2]), np.arange(net.sensors)
        lost, recovered = (net.estimator.mean_after(prior, chance + end, as_cost=False) for end in (0, 1))
        self.covariance = np.repeat(lost[:, None], 1 + net.sensors, axis=1)
        self.covariance[:, 1 + plants, plants] = recovered

    def costs(self, value: np.ndarray, rows: np.ndarray) -> tuple[Savings, np.ndarray]:
        saving = np.maximum(value[:, :1] - value[:, 1:], 0)
        return Savings(np.stack([saving, np.zeros(saving.shape)], axis=2)), value[:, 0] - saving.sum(axis=1)


class Secants:
    """For independent scalar plants: P' with nothing recovered, and with each plant's sensors recovered.

    A plant with one sensor ends at one of those two variances. So the line through their values is exact
    for a sum of functions of each variance, however curved.
    """

    def __init__(self, net: Network, prior: np.ndarray) -> None:
        ends = next_covariances(net, prior, as_masks([0, 2**net.sensors - 1]))
        self._lost, recovered = np.diagonal(ends, axis1=2, axis2=3).swapaxes(0, 1)
        self._drop, plants = self._lost - recovered, np.arange(net.states)
        self.covariance = np.repeat(ends[:, :1], 1 + net.states, axis=1)
        self.covariance[:, 1 + plants, plants, plants] = recovered

    def costs(self, value: np.ndarray, rows: np.ndarray) -> tuple[WeightedTrace, np.ndarray]:
        drop, saving = self._drop[rows], np.maximum(value[:, :1] - value[:, 1:], 0)
        slope = np.divide(saving, drop, out=np.zeros(drop.shape), where=drop > 0)
        weight = slope[:, :, None] * np.eye(drop.shape[1])
        return WeightedTrace(weight), value[:, 0] - (slope * self._lost[rows]).sum(axis=1)


class Tangent:
    """P, and P nudged along (e_a + e_b)(e_a + e_b)' for each a <= b, which keeps it a covariance.

    Their values give W >= 0 and c with a cost close to Tr(W P') + c.
    """

    def __init__(self, net: Network, prior: np.ndarray) -> None:
        n = net.states
        self._prior, self._nudge = prior, _PROBE * np.trace(prior, axis1=1, axis2=2) / n + 1e-100
        a, b = np.triu_indices(n)
        axes = np.vstack([np.zeros(n), np.eye(n)[a] + np.eye(n)[b]])
        self.covariance = (
            prior[:, None] + self._nudge[:, None, None, None] * axes[:, :, None] * axes[:, None, :]
        )

    def costs(self, value: np.ndarray, rows: np.ndarray) -> tuple[WeightedTrace, np.ndarray]:
        prior = self._prior[rows]
        a, b = np.triu_indices(prior.shape[1])
        along = np.zeros(prior.shape)
        along[:, a, b] = along[:, b, a] = (value[:, 1:] - value[:, :1]) / self._nudge[rows, None]
        diagonal = np.diagonal(along, axis1=1, axis2=2) / 4
        root = square_root((along - diagonal[:, :, None] - diagonal[:, None, :]) / 2)
        weight = root @ root
        return WeightedTrace(weight), value[:, 0] - (weight * prior).sum(axis=(1, 2))


def can_list_outcomes(net: Network) -> bool:
    if net.channels or (net.estimator.by_age and not net.relays and not net.has_power):
        return False  # the problem is then a linear assignment, which takes a saving for each plant
    if not (has_few_slots(net) and relaying_of(net).one_hop_xor):
        return has_few_packets(net)
    sets = sum(math.comb(net.sensors, size) for size in range(net.limits.slots + 1))
    return net.sensors <= ROUTINE_EXACT_PACKETS and sets <= _MOST_SETS


def _has_scalar_plants(net: Network, prior: np.ndarray) -> bool:
    """Whether no two states are coupled by the process, a sensor or these (states, n, n) covariances."""
    plant, reads = net.plant, np.logical_or.reduceat(net.plant.C != 0, net.plant.outputs.first[:-1])
    coupled = (plant.A != 0) | (plant.Q != 0) | prior.any(axis=0) | (reads.T @ reads)
    return not coupled[~np.eye(net.states, dtype=bool)].any()


def choose_fit(net: Network, prior: np.ndarray) -> CostFit:
    """The most exact fit that is affordable, from a batch of covariances P."""
    if can_list_outcomes(net):
        return EveryOutcome(net, prior)
    if net.estimator.by_age:
        return EachPlant(net, prior)
    return Secants(net, prior) if _has_scalar_plants(net, prior) else Tangent(net, prior)
