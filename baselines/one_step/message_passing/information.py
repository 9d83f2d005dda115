"""The value of information: what each measurement takes off the cost, when the others may be lost.

With G = A' W A and P the covariance after all the other measurements, a row c of unit noise is worth

    c P G P c' / (1 + c P c').

The exact value is the mean of this over 2^M recovered sets. A mean-field approximation takes P from one
averaged filter instead. Rows have unit noise, so nothing here depends on the plant's units.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.estimators.whitening import uncorrelated_rows
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry, inlined, span

_LEAST_NOISE = 1e-6  # over C P C'; taking an update back squares the round-off
_LEAST_RATIO = 1e-6  # of a value to the value alone
_TINY = 1e-300


class WhitenedRows(NamedTuple):
    """The rows of C in a batch of states."""

    rows: np.ndarray  # (states, rows, n) c, with unit noise
    cross: np.ndarray  # (states, n, rows) h = P c'
    snr: np.ndarray  # (states, rows) c h
    alone: np.ndarray  # (states, rows) what a row takes off the cost if no other arrives


@inlined
def _combine(weights: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ matrix, which is quick where most weights are 0."""
    for i in span(0, len(out)):
        out[i] = 0.0
    for a in span(0, len(weights)):
        weight = weights[a]
        if weight != 0:
            for i in span(0, len(out)):
                out[i] += weight * matrix[a, i]


def cost_weight(net: Network) -> np.ndarray:
    """G = A' W A, the weight of the updated covariance in the next step's cost."""
    return net.plant.A.T @ net.cost.weight @ net.plant.A


def measurements_at(net: Network, covariance: np.ndarray, G: np.ndarray) -> WhitenedRows:
    """For (states, n, n) covariances."""
    rows = uncorrelated_rows(net.plant, covariance, _LEAST_NOISE)
    cross = covariance @ rows.mT
    snr = np.maximum(np.einsum("sia,sai->si", rows, cross), 0)
    energy = np.maximum(np.einsum("sai,sai->si", cross, G @ cross), 0)
    return WhitenedRows(rows, cross, snr, energy / (1 + snr) + _TINY)


@compiled
def _update(rows: np.ndarray, precision: np.ndarray, cross: np.ndarray, shared: np.ndarray) -> None:
    """Turn P c' into its value after an update with every row, each at its own precision."""
    for j in span(0, len(rows)):
        _combine(rows[j], cross, shared)
        factor = precision[j] / (1 + precision[j] * shared[j])
        for a in span(0, len(cross)):
            gain = factor * cross[a, j]
            if gain != 0:
                for i in span(0, len(shared)):
                    cross[a, i] -= gain * shared[i]


@entry
def information_values(
    measurements: WhitenedRows, G: np.ndarray, miss: np.ndarray, snr: np.ndarray
) -> np.ndarray:
    """(states, rows) values in one filter, where a row that may be missed is a noisier one that is not.

    A row that is missed with probability m takes as much off P, on average, as a sure one of precision
    (1 - m) / (1 + m snr). Here `snr` is c P c' after all other rows, so it depends on their precisions
    in turn. Each call refines it, in place.
    """
    count = miss.shape[1]
    value, cross = np.zeros(miss.shape), np.empty(measurements.cross.shape[1:])
    precision, shared = np.empty(count), np.empty(count)
    for s in range(len(miss)):
        rows, energy = measurements.rows[s], value[s]
        for i in span(0, count):
            precision[i] = (1 - miss[s, i]) / (1 + miss[s, i] * snr[s, i])
        for a in span(0, len(G)):
            for i in span(0, count):
                cross[a, i] = measurements.cross[s, a, i]
        _update(rows, precision, cross, shared)
        for a in span(0, len(G)):
            _combine(G[a], cross, shared)
            for i in span(0, count):
                energy[i] += cross[a, i] * shared[i]
        for i in span(0, count):
            after = 0.0
            for a in span(0, len(G)):
                after += rows[i, a] * cross[a, i]
            taken_back = 1 / max(1 - precision[i] * after, _LEAST_NOISE / 2)
            snr[s, i] = max(after, 0.0) * taken_back
            found = energy[i] * taken_back**2 / (1 + snr[s, i])
            energy[i] = max(found, _LEAST_RATIO * measurements.alone[s, i])
    return value
