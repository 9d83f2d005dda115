"""Local power control: BFGS with analytic gradients, an active set and Armijo's line search.

It works on the amplitudes a = sqrt(u), in which reception is smooth and the budget is a sphere:

    minimise f(a)  subject to  |a|^2 = spend  and  0 <= a_t <= sqrt(cap_t)
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.objective import (
    NO_TABLES,
    Case,
    EventTables,
    Losses,
    Patterns,
    cost_and_slopes_at,
    load_candidate,
    objective_space,
    weigh_links,
)
from baselines.one_step.problem import Problem, Solution
from relay_gym.model.links import Links
from relay_gym.model.relaying.patterns import loss_derivatives
from relay_gym.model.spending.limits import share
from relay_gym.runtime.jit import compiled, inlined, kernel
from relay_gym.runtime.threads import in_parallel

# The relative decrease at which a descent has converged: in full, and as one of many to choose from.
FINE, ROUGH = 1e-11, 1e-6
# A descent is dropped once this many times its predicted decrease, and a margin on top, cannot win.
_OPTIMISM, _MARGIN = 12.0, 1e-3
_MERGED = 0.1  # a descent joins an earlier one when no link's loss differs by more
_ITERATIONS = 100
_LONGEST_STEP = 0.4  # of the sphere's radius
_BACKTRACKS, _SHRINK, _SUFFICIENT = 20, 0.35, 1e-4  # Armijo's line search
_ROUND_OFF = 1e-12  # relative distance at which an amplitude is on its bound
_HELD, _SPARE = 1e20, 1e-30  # weights that keep a node at its cap, and that take what the caps leave over


class QuasiNewton(NamedTuple):
    """The state of BFGS, with an entry for each transmitter."""

    gradient: np.ndarray
    change: np.ndarray  # the gradient before the last step, and then its change
    step: np.ndarray
    image: np.ndarray  # `inverse` times a vector
    free: np.ndarray  # 1 where the amplitude is not held at zero or at its cap
    inverse: np.ndarray  # (transmitters, transmitters) of the Lagrangian's Hessian


class Descent(NamedTuple):
    """Room for one descent at a time."""

    amplitude: np.ndarray  # (transmitters,) the start, and then the result
    floor: np.ndarray  # (transmitters,) no step may take an amplitude below this
    trial: np.ndarray  # (transmitters,)
    visited: np.ndarray  # (links,) the losses where an earlier descent ended; NaN for none
    newton: QuasiNewton
    losses: Losses
    patterns: Patterns


def descent_space(links: Links, tables: EventTables) -> Descent:
    size = len(links.failure)
    amplitude, floor, trial, gradient, change, step, image, free = np.zeros((8, size))
    newton = QuasiNewton(gradient, change, step, image, free, np.zeros((size, size)))
    visited = np.full(len(links.sender), np.nan)
    return Descent(amplitude, floor, trial, visited, newton, *objective_space(links, tables))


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
def _gather(sender: np.ndarray, weight: np.ndarray, derivative: np.ndarray, out: np.ndarray) -> None:
    """Add to each transmitter's entry the weighted derivatives of its links."""
    for k in range(len(sender)):
        out[sender[k]] += weight[k] * derivative[k]


@inlined
def _at_cap(amplitude: float, cap: float) -> bool:
    return amplitude * amplitude >= cap * (1 - _ROUND_OFF)


@inlined
def _choose_free(a: np.ndarray, spend: float, cap: np.ndarray, q: QuasiNewton) -> tuple[float, bool]:
    """The budget's multiplier, and whether the set of free amplitudes has changed."""
    along, length = 0.0, 1e-300
    for t in range(len(a)):
        if not _at_cap(a[t], cap[t]):
            along += q.gradient[t] * a[t]
            length += a[t] * a[t]
    multiplier, changed = along / length, False
    for t in range(len(a)):
        pull = multiplier * a[t] - q.gradient[t]
        on_bound = _at_cap(a[t], cap[t]) if pull >= 0 else a[t] < _ROUND_OFF * math.sqrt(spend)
        free = 0.0 if on_bound else 1.0
        changed |= free != q.free[t]
        q.free[t] = free
    return multiplier, changed


@inlined
def _reset_inverse(multiplier: float, spend: float, q: QuasiNewton) -> None:
    """Start from each amplitude's own curvature, which is in `image`, kept positive."""
    curvature = q.image
    least = 0.2 * math.sqrt(_dot(q.gradient, q.gradient) / spend) + 1e-150
    for t in range(len(curvature)):
        for u in range(len(curvature)):
            q.inverse[t, u] = 0.0
        q.inverse[t, t] = q.free[t] / max(abs(curvature[t] - multiplier), least)


@inlined
def _update_inverse(multiplier: float, q: QuasiNewton) -> bool:
    """The BFGS update; False where the objective curved the wrong way."""
    s, y = q.step, q.change
    for t in range(len(s)):
        s[t] *= q.free[t]
        y[t] = q.gradient[t] - y[t] - multiplier * s[t]
    curvature = _dot(s, y)
    if curvature <= 1e-150:
        return False
    _apply(q.inverse, y, q.image)
    inverse = 1 / curvature
    scale = 1 + _dot(y, q.image) * inverse
    for t in range(len(s)):
        for u in range(len(s)):
            q.inverse[t, u] += (scale * s[t] * s[u] - s[t] * q.image[u] - q.image[t] * s[u]) * inverse
    return True


@inlined
def _direction(a: np.ndarray, q: QuasiNewton) -> float:
    """Put the quasi-Newton step along the sphere in `step`, and return the objective's slope on it."""
    _apply(q.inverse, a, q.image)
    _apply(q.inverse, q.gradient, q.step)
    multiplier = _dot(q.gradient, q.image) / (_dot(a, q.image) + 1e-300)
    for t in range(len(q.step)):
        q.step[t] = multiplier * q.image[t] - q.step[t]
    return _dot(q.gradient, q.step)


@inlined
def _set_trial(
    a: np.ndarray, length: float, spend: float, cap: np.ndarray, q: QuasiNewton, trial: np.ndarray
) -> None:
    """Go `length` along the step, and back onto the sphere."""
    for t in range(len(a)):
        held = q.free[t] == 0 and _at_cap(a[t], cap[t])
        trial[t] = _HELD if held else max(a[t] + length * q.step[t], 0.0) ** 2 / spend + _SPARE
    to_amplitudes(trial, spend, cap)


@inlined
def _is_above(x: np.ndarray, floor: np.ndarray) -> bool:
    above = True
    for t in range(len(x)):
        above &= x[t] >= floor[t]
    return above


@inlined
def _has_merged(loss: np.ndarray, visited: np.ndarray) -> bool:
    near = True
    for k in range(len(loss)):
        near &= abs(loss[k] - visited[k]) < _MERGED
    return near


@compiled
def descend(case: Case, to_beat: float, tolerance: float, d: Descent) -> float:
    """Improve `d.amplitude` for the costs in `d.patterns`, and return its value.

    It stops when less than `tolerance` of the value is left to gain, or when `to_beat` is out of reach:
    by its own prediction, or as it is bound for the minimum in `d.visited`.
    """
    a, q, losses, links, spend, cap = d.amplitude, d.newton, d.losses, case.links, case.spend, case.cap
    value = cost_and_slopes_at(case, a, losses, d.patterns)
    for iteration in range(_ITERATIONS if spend > 0 else 0):
        if value > to_beat and _has_merged(losses.link, d.visited):
            break
        loss_derivatives(
            losses.event[: case.events], d.patterns.partial, d.patterns.chance, losses.event_weight
        )
        weigh_links(case.events, losses)
        for t in range(len(a)):
            q.change[t], q.gradient[t] = q.gradient[t], 0.0
        _gather(links.sender, losses.link_weight, losses.slope, q.gradient)
        multiplier, changed = _choose_free(a, spend, cap, q)
        convex = iteration > 0 and not changed and _update_inverse(multiplier, q)
        if not convex:
            for t in range(len(a)):
                q.image[t] = 0.0
            _gather(links.sender, losses.link_weight, losses.bend, q.image)
            _reset_inverse(multiplier, spend, q)
        slope = _direction(a, q)
        out_of_reach = convex and value + _OPTIMISM * slope / 2 - _MARGIN * abs(value) > to_beat
        if out_of_reach or not -slope > tolerance * abs(value):
            break
        length, found = min(1.0, _LONGEST_STEP * math.sqrt(spend / _dot(q.step, q.step))), value
        for _ in range(_BACKTRACKS):
            found = value
            _set_trial(a, length, spend, cap, q, d.trial)
            if _is_above(d.trial, d.floor):
                found = cost_and_slopes_at(case, d.trial, losses, d.patterns)
            length, enough = length * _SHRINK, found < value + _SUFFICIENT * length * slope
            if enough or not -slope * length > tolerance * abs(value):
                break
        if not found < value:
            break
        value = found
        for t in range(len(a)):
            q.step[t], a[t] = d.trial[t] - a[t], d.trial[t]
    return value


@kernel
def _descend_all(
    links: Links,
    tables: EventTables,
    problem: Problem,
    tolerance: float,
    d: Descent,
    now: Solution,
    start: int,
    stop: int,
) -> None:
    for s in range(start, stop):
        events = load_candidate(
            links, tables, now.configuration[s], problem.cost.table[s], d.losses, d.patterns
        )
        case = Case(links, problem.belief, s, events, problem.spend[s], problem.cap[s])
        for t in range(len(d.amplitude)):
            d.amplitude[t] = math.sqrt(now.power[s, t])
        now.value[s] = descend(case, math.inf, tolerance, d)
        for t in range(len(d.amplitude)):
            now.power[s, t] = d.amplitude[t] ** 2


def descend_from(
    links: Links, problem: Problem, now: Solution, tolerance: float = FINE, tables: EventTables = NO_TABLES
) -> None:
    """Take the powers of `now` to a local minimum, in place, and fill in its values."""

    def work(start: int, stop: int) -> None:
        _descend_all(links, tables, problem, tolerance, descent_space(links, tables), now, start, stop)

    in_parallel(work, len(now.value), 4)
