"""Local power control: BFGS on the sphere of amplitudes sqrt(u), where reception is smooth."""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.objective import (
    Losses,
    Patterns,
    Problem,
    loss_space,
    mean_cost,
    pattern_space,
    set_amplitudes,
    weigh_links,
    weigh_packets,
)
from relay_gym.model.coding import Links
from relay_gym.model.network import Network
from relay_gym.model.power import share
from relay_gym.runtime.jit import compiled, inlined

TOLERANCE = 1e-11  # relative decrease still to come at which a descent has converged
# A descent is dropped once this many times its predicted decrease, and a margin on top, cannot win.
_OPTIMISM, _MARGIN = 12.0, 1e-3


class Descent(NamedTuple):
    amplitude: np.ndarray  # (transmitters,) the start, and then the result
    trial: np.ndarray
    gradient: np.ndarray
    change: np.ndarray  # of the gradient over the last step
    step: np.ndarray
    image: np.ndarray  # `inverse` times a vector
    free: np.ndarray  # 1 where the amplitude is not held at zero or at its peak
    inverse: np.ndarray  # (transmitters, transmitters) of the Lagrangian's Hessian
    losses: Losses
    patterns: Patterns


def descent_space(net: Network) -> Descent:
    size = net.transmitters
    a, trial, gradient, change, step, image, free = np.zeros((7, size))
    return Descent(
        a,
        trial,
        gradient,
        change,
        step,
        image,
        free,
        np.zeros((size, size)),
        loss_space(net),
        pattern_space(net),
    )


@inlined
def to_amplitudes(weights: np.ndarray, spend: float, peak: np.ndarray) -> None:
    share(weights, spend, peak)
    for t in range(len(weights)):
        weights[t] = math.sqrt(weights[t])


@inlined
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total


@inlined
def _apply(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(x)):
        out[t] = _dot(matrix[t], x)


@inlined
def _differentiate(links: Links, configuration: np.ndarray, d: Descent) -> None:
    weigh_packets(d.losses, d.patterns)
    weigh_links(links, configuration, d.losses)
    for t in range(len(d.gradient)):
        d.change[t], d.gradient[t] = -d.gradient[t], 0.0
    for k in range(len(links.sender)):
        d.gradient[links.sender[k]] += d.losses.link_weight[k] * d.losses.slope[k]
    for t in range(len(d.gradient)):
        d.change[t] += d.gradient[t]


@inlined
def _at_peak(amplitude: float, peak: float) -> bool:
    return amplitude * amplitude >= peak * (1 - 1e-12)


@inlined
def _choose_free(peak: np.ndarray, d: Descent) -> tuple[float, bool]:
    """The budget's multiplier, and whether the set of free amplitudes has changed."""
    a, along, length = d.amplitude, 0.0, 1e-300
    for t in range(len(a)):
        if not _at_peak(a[t], peak[t]):
            along += d.gradient[t] * a[t]
            length += a[t] * a[t]
    multiplier, changed = along / length, False
    for t in range(len(a)):
        pull = multiplier * a[t] - d.gradient[t]
        free = 0.0 if (pull >= 0 and _at_peak(a[t], peak[t])) or (pull < 0 and a[t] < 1e-12) else 1.0
        changed |= free != d.free[t]
        d.free[t] = free
    return multiplier, changed


@inlined
def _reset_inverse(links: Links, multiplier: float, spend: float, d: Descent) -> None:
    """Start from each amplitude's own curvature, kept positive."""
    curvature = d.image
    curvature[:] = -multiplier
    for k in range(len(links.sender)):
        curvature[links.sender[k]] += d.losses.link_weight[k] * d.losses.bend[k]
    least = 0.2 * math.sqrt(_dot(d.gradient, d.gradient) / spend) + 1e-150
    for t in range(len(curvature)):
        for u in range(len(curvature)):
            d.inverse[t, u] = 0.0
        d.inverse[t, t] = d.free[t] / max(abs(curvature[t]), least)


@inlined
def _update_inverse(multiplier: float, d: Descent) -> bool:
    """The BFGS update; False where the objective curved the wrong way."""
    s, y = d.step, d.change
    for t in range(len(s)):
        s[t] *= d.free[t]
        y[t] -= multiplier * s[t]
    curvature = _dot(s, y)
    if curvature <= 1e-150:
        return False
    _apply(d.inverse, y, d.image)
    inverse = 1 / curvature
    scale = 1 + _dot(y, d.image) * inverse
    for t in range(len(s)):
        for u in range(len(s)):
            d.inverse[t, u] += (scale * s[t] * s[u] - s[t] * d.image[u] - d.image[t] * s[u]) * inverse
    return True


@inlined
def _direction(d: Descent) -> float:
    """Put the quasi-Newton step along the sphere in `step`, and return the objective's slope on it."""
    _apply(d.inverse, d.amplitude, d.image)
    _apply(d.inverse, d.gradient, d.step)
    multiplier = _dot(d.gradient, d.image) / (_dot(d.amplitude, d.image) + 1e-300)
    for t in range(len(d.step)):
        d.step[t] = multiplier * d.image[t] - d.step[t]
    return _dot(d.gradient, d.step)


@compiled
def descend(
    links: Links, problem: Problem, s: int, configuration: np.ndarray, to_beat: float, d: Descent
) -> float:
    """Improve `d.amplitude` for the costs in `d.patterns`. Stops early if `to_beat` is out of reach."""
    a, spend = d.amplitude, problem.spend[s]
    set_amplitudes(links, problem.belief, s, a, d.losses)
    value, convex = mean_cost(links, configuration, d.losses, d.patterns), False
    for iteration in range(100 if spend > 0 else 0):
        _differentiate(links, configuration, d)
        multiplier, changed = _choose_free(links.peak, d)
        convex = iteration > 0 and not changed and _update_inverse(multiplier, d)
        if not convex:
            _reset_inverse(links, multiplier, spend, d)
        slope = _direction(d)
        hopeless = convex and value + _OPTIMISM * slope / 2 - _MARGIN * abs(value) > to_beat
        if hopeless or not -slope > TOLERANCE * abs(value):
            break
        length, found = min(1.0, 0.4 * math.sqrt(spend / _dot(d.step, d.step))), value
        for _ in range(20):
            for t in range(len(a)):
                held = d.free[t] == 0 and _at_peak(a[t], links.peak[t])
                d.trial[t] = (
                    1e20 * spend if held else max(a[t] + length * d.step[t], 0.0) ** 2 + 1e-30 * spend
                )
            to_amplitudes(d.trial, spend, links.peak)
            set_amplitudes(links, problem.belief, s, d.trial, d.losses)
            found = mean_cost(links, configuration, d.losses, d.patterns)
            if found < value + 1e-4 * length * slope:
                break
            length *= 0.35
        if not found < value:
            break
        value = found
        for t in range(len(a)):
            d.step[t], a[t] = d.trial[t] - a[t], d.trial[t]
    return value
