"""The value of information of each measurement, in each of a block of sampled recovered sets.

The filter runs once for each sample. A measurement's value is then the change in Tr(W P') from one more
update with it, or from taking its update back.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.estimators.whitening import whitened_rows
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, span

SAMPLES = 64
# Taking an update back squares the round-off, so no row counts as more precise than this, over C P C'.
LEAST_NOISE = 1e-6


class FilterStep(NamedTuple):
    """The filter's step in each state, with the rows of C scaled and mixed to have white noise."""

    first: np.ndarray  # (sensors + 1,) sensor i has the rows first[i] to first[i + 1] - 1
    rows: np.ndarray  # (states, rows, n)
    prior: np.ndarray  # (states, n, n)
    weight: np.ndarray  # (states, n, n) the lower triangle of A' W A, with the upper added onto it
    constant: np.ndarray  # (states,) Tr(W Q)


class Filters(NamedTuple):
    """Room for one filter a sample."""

    covariance: np.ndarray  # (n, n, samples), lower triangle
    cross: np.ndarray  # (most rows of a sensor, n, samples) h = P c'
    factor: np.ndarray  # (most rows of a sensor, samples) f, in the update P - f h h'
    sums: np.ndarray  # (2, samples)
    information: np.ndarray  # (sensors, samples) the cost of losing, or of still lacking, each measurement


def filter_space(net: Network) -> Filters:
    n, most = net.states, int(np.diff(net.plant.outputs.first).max())
    shapes = (n, n), (most, n), (most,), (2,), (net.sensors,)
    return Filters(*(np.zeros((*shape, SAMPLES)) for shape in shapes))


def build_step(net: Network, prior: np.ndarray, W: np.ndarray) -> FilterStep:
    """For the cost Tr(W P'), from (states, n, n) priors and weights."""
    plant, weight = net.plant, net.plant.A.T @ W @ net.plant.A
    rows, folded = whitened_rows(plant, prior, LEAST_NOISE), np.tril(weight) + np.tril(weight, -1)
    return FilterStep(plant.outputs.first, rows, prior, folded, (W * plant.Q).sum(axis=(1, 2)))


@inlined
def _add_multiple(weight: float, x: np.ndarray, out: np.ndarray) -> None:
    if weight != 0:
        for j in span(0, SAMPLES):
            out[j] += weight * x[j]


@inlined
def _add_product(sign: float, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for j in span(0, SAMPLES):
        out[j] += sign * x[j] * y[j]


@inlined
def _clear(out: np.ndarray) -> None:
    for j in span(0, SAMPLES):
        out[j] = 0.0


@inlined
def _cross(c: np.ndarray, P: np.ndarray, h: np.ndarray) -> None:
    """h = P c'."""
    for a in range(len(c)):
        _clear(h[a])
    for b in range(len(c)):
        if c[b] != 0:
            for a in range(len(c)):
                _add_multiple(c[b], P[max(a, b), min(a, b)], h[a])


@inlined
def _read(c: np.ndarray, h: np.ndarray, out: np.ndarray) -> None:
    """out = c h."""
    _clear(out)
    for a in range(len(c)):
        _add_multiple(c[a], h[a], out)


@compiled
def run_filters(step: FilterStep, s: int, recovered: np.ndarray, filters: Filters) -> float:
    """Update state s with each of the (samples,) recovered sets, and return the mean of Tr(W P')."""
    P, h, factor, gain = filters.covariance, filters.cross[0], filters.factor[0], filters.sums[0]
    lanes, n = span(0, SAMPLES), len(P)
    for a in range(n):
        for b in range(a + 1):
            P[a, b, :] = step.prior[s, a, b]
    for i in range(len(step.first) - 1):
        for row in range(step.first[i], step.first[i + 1]):
            _cross(step.rows[s, row], P, h)
            _read(step.rows[s, row], h, factor)
            for j in lanes:
                inverse = 1 / (1 + factor[j])
                factor[j] = inverse if recovered[j] >> i & 1 else 0.0
            for a in range(n):
                for j in lanes:
                    gain[j] = factor[j] * h[a, j]
                for b in range(a + 1):
                    _add_product(-1.0, gain, h[b], P[a, b])
    total, value = filters.sums[0], 0.0
    _clear(total)
    for a in range(n):
        for b in range(a + 1):
            _add_multiple(step.weight[s, a, b], P[a, b], total)
    for j in lanes:
        value += total[j]
    return step.constant[s] + value / SAMPLES


@compiled
def value_measurements(step: FilterStep, s: int, recovered: np.ndarray, filters: Filters) -> None:
    """Fill `information`, after `run_filters`.

    An update takes f h h' from P, with f = 1 / (c h + 1), and taking it back has f = 1 / (c h - 1).
    Either changes the cost by |f| h' A' W A h. A sensor's later rows see P as its earlier ones left it.
    """
    inner, outer, lanes = filters.sums[0], filters.sums[1], span(0, SAMPLES)
    for i in range(len(step.first) - 1):
        _clear(filters.information[i])
        for place in range(step.first[i + 1] - step.first[i]):
            c = step.rows[s, step.first[i] + place]
            h, factor = filters.cross[place], filters.factor[place]
            _cross(c, filters.covariance, h)
            for earlier in range(place):
                _read(c, filters.cross[earlier], inner)
                for j in lanes:
                    inner[j] *= filters.factor[earlier, j]
                for a in range(len(c)):
                    _add_product(-1.0, inner, filters.cross[earlier, a], h[a])
            _clear(outer)
            for a in range(len(c)):
                _read(step.weight[s, a, : a + 1], h, inner)
                _add_product(1.0, inner, h[a], outer)
            _read(c, h, factor)
            for j in lanes:
                taken_back = min(factor[j] - 1, -LEAST_NOISE / 100)
                factor[j] = 1 / (taken_back if recovered[j] >> i & 1 else factor[j] + 1)
            for j in lanes:
                filters.information[i, j] += abs(factor[j]) * outer[j]
