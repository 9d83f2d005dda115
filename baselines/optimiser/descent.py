"""Local power control: BFGS on the sphere of amplitudes sqrt(u), where reception is smooth."""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.objective import (
    Losses,
    Patterns,
    Problem,
    Solution,
    cost_at,
    load_costs,
    loss_space,
    pattern_space,
    weigh_links,
    weigh_packets,
)
from relay_gym.model.coding import Links
from relay_gym.model.network import Network
from relay_gym.model.power import share
from relay_gym.runtime.jit import compiled, entry, inlined
from relay_gym.runtime.threads import in_parallel

# The relative decrease at which a descent has converged: in full, and as one of many to choose from.
FINE, ROUGH = 1e-11, 1e-6
# A descent is dropped once this many times its predicted decrease, and a margin on top, cannot win.
_OPTIMISM, _MARGIN = 12.0, 1e-3
_ITERATIONS = 100
_LONGEST_STEP = 0.4  # of the sphere's radius
_BACKTRACKS, _SHRINK, _SUFFICIENT = 20, 0.35, 1e-4  # Armijo's line search
_ROUND_OFF = 1e-12  # relative distance at which an amplitude is on its bound
_HELD, _SPARE = 1e20, 1e-30  # weights that keep a node at its cap, and that take what the caps leave over


class Descent(NamedTuple):
    amplitude: np.ndarray  # (transmitters,) the start, and then the result
    floor: np.ndarray  # no step may take an amplitude below this
    trial: np.ndarray
    gradient: np.ndarray
    change: np.ndarray  # of the gradient over the last step
    step: np.ndarray
    image: np.ndarray  # `inverse` times a vector
    free: np.ndarray  # 1 where the amplitude is not held at zero or at its cap
    inverse: np.ndarray  # (transmitters, transmitters) of the Lagrangian's Hessian
    losses: Losses
    patterns: Patterns


def descent_space(net: Network) -> Descent:
    size = net.transmitters
    a, floor, trial, gradient, change, step, image, free = np.zeros((8, size))
    inverse = np.zeros((size, size))
    return Descent(
        a, floor, trial, gradient, change, step, image, free, inverse, loss_space(net), pattern_space(net)
    )


@inlined
def to_amplitudes(weights: np.ndarray, spend: float, cap: np.ndarray) -> None:
    """Share out `spend` by the weights, and leave each power's square root in their place."""
    share(weights, spend, cap)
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
def _at_cap(amplitude: float, cap: float) -> bool:
    return amplitude * amplitude >= cap * (1 - _ROUND_OFF)


@inlined
def _choose_free(spend: float, cap: np.ndarray, d: Descent) -> tuple[float, bool]:
    """The budget's multiplier, and whether the set of free amplitudes has changed."""
    a, along, length = d.amplitude, 0.0, 1e-300
    for t in range(len(a)):
        if not _at_cap(a[t], cap[t]):
            along += d.gradient[t] * a[t]
            length += a[t] * a[t]
    multiplier, changed = along / length, False
    for t in range(len(a)):
        pull = multiplier * a[t] - d.gradient[t]
        on_bound = _at_cap(a[t], cap[t]) if pull >= 0 else a[t] < _ROUND_OFF * math.sqrt(spend)
        free = 0.0 if on_bound else 1.0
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


@inlined
def _set_trial(length: float, spend: float, cap: np.ndarray, d: Descent) -> bool:
    """Go `length` along the step, and back onto the sphere. False if that ends below the floor."""
    for t in range(len(d.trial)):
        held = d.free[t] == 0 and _at_cap(d.amplitude[t], cap[t])
        d.trial[t] = _HELD if held else max(d.amplitude[t] + length * d.step[t], 0.0) ** 2 / spend + _SPARE
    to_amplitudes(d.trial, spend, cap)
    above = True
    for t in range(len(d.trial)):
        above &= d.trial[t] >= d.floor[t]
    return above


@compiled
def descend(
    links: Links,
    problem: Problem,
    s: int,
    configuration: np.ndarray,
    to_beat: float,
    tolerance: float,
    d: Descent,
) -> float:
    """Improve `d.amplitude` in state s, for the costs in `d.patterns`, and return its value.

    It stops when less than `tolerance` of the value is left to gain, or when `to_beat` is out of reach.
    """
    a, spend, cap = d.amplitude, problem.spend[s], problem.cap[s]
    value = cost_at(links, problem.belief, s, configuration, a, d.losses, d.patterns)
    for iteration in range(_ITERATIONS if spend > 0 else 0):
        _differentiate(links, configuration, d)
        multiplier, changed = _choose_free(spend, cap, d)
        convex = iteration > 0 and not changed and _update_inverse(multiplier, d)
        if not convex:
            _reset_inverse(links, multiplier, spend, d)
        slope = _direction(d)
        hopeless = convex and value + _OPTIMISM * slope / 2 - _MARGIN * abs(value) > to_beat
        if hopeless or not -slope > tolerance * abs(value):
            break
        length, found = min(1.0, _LONGEST_STEP * math.sqrt(spend / _dot(d.step, d.step))), value
        for _ in range(_BACKTRACKS):
            found = value
            if _set_trial(length, spend, cap, d):
                found = cost_at(links, problem.belief, s, configuration, d.trial, d.losses, d.patterns)
            length, enough = length * _SHRINK, found < value + _SUFFICIENT * length * slope
            if enough or not -slope * length > tolerance * abs(value):
                break
        if not found < value:
            break
        value = found
        for t in range(len(a)):
            d.step[t], a[t] = d.trial[t] - a[t], d.trial[t]
    return value


@entry
def _descend_all(
    links: Links, problem: Problem, tolerance: float, d: Descent, now: Solution, start: int, stop: int
) -> None:
    for s in range(start, stop):
        load_costs(links.sensors, now.configuration[s], problem.cost[s], d.patterns)
        for t in range(len(d.amplitude)):
            d.amplitude[t] = math.sqrt(now.power[s, t])
        now.value[s] = descend(links, problem, s, now.configuration[s], math.inf, tolerance, d)
        for t in range(len(d.amplitude)):
            now.power[s, t] = d.amplitude[t] ** 2


def descend_from(net: Network, problem: Problem, now: Solution, tolerance: float = FINE) -> None:
    """Take the powers of `now` to a local minimum, in place, and fill in its values."""
    in_parallel(
        lambda a, b: _descend_all(net.links, problem, tolerance, descent_space(net), now, a, b),
        len(now.value),
        4,
    )
