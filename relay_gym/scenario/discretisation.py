"""Zero-order-hold discretisation of a continuous-time plant, dx = (A x + B u) dt + dw."""

import math
from typing import NamedTuple

import numpy as np

_TERMS = 20  # of each Taylor series; at a norm of 1/2 the next is below 1e-24


class Discretised(NamedTuple):
    A: np.ndarray  # e^(A dt)
    Q: np.ndarray  # the integral of e^(A t) Q e^(A' t) over a step
    hold: np.ndarray  # the integral of e^(A t): an input held for a step enters through hold @ B


def discretise(A: np.ndarray, intensity: np.ndarray, dt: float) -> Discretised:
    """Exact; A and the noise's `intensity` are (n, n), in the unit of time of `dt`.

    Van Loan's block exponential holds e^(-A dt), which overflows for a stiff plant. So this sums Taylor
    series over a short interval and doubles it. It carries e^(A h) - I, so a slow mode keeps its digits.
    """
    identity = np.eye(len(A))
    reach = max(np.linalg.norm(A, 1), np.linalg.norm(A, np.inf)) * dt
    doublings = math.ceil(math.log2(max(4 * reach, 1)))
    h = math.ldexp(dt, -doublings)
    hold, Q = hold_term, noise_term = h * identity, h * intensity
    for k in range(2, _TERMS):
        hold_term = A @ hold_term * (h / k)
        noise_term = (A @ noise_term + noise_term @ A.T) * (h / k)
        hold, Q = hold + hold_term, Q + noise_term
    change = A @ hold
    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses a plant that overflows
        for _ in range(doublings):
            transition = identity + change
            Q = Q + transition @ Q @ transition.T
            hold = hold + transition @ hold
            change = 2 * change + change @ change
    return Discretised(identity + change, (Q + Q.T) / 2, hold)


def looks_continuous(A: np.ndarray) -> bool:
    """Whether a matrix that was given as discrete is more likely dx/dt = A x.

    Sampled plants have modes near +1. Continuous ones have theirs near or left of the imaginary axis.
    """
    modes = np.linalg.eigvals(A)
    size = np.abs(modes).max()
    if size == 0:  # a chain of integrators, or a pure delay
        return bool(A.any())
    leftward = modes.real.max() <= 1e-6 * size
    return bool(leftward or (size > 1 and np.trace(A) <= 1e-9 * size))
