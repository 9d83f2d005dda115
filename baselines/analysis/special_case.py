"""The paper's closed forms: a scalar plant, two sensors, and one relay whose links never fail.

`snr` holds c_i^2 / r_i, with quantisation noise in r_i, and `arrival` the direct links' success
probabilities. Both have the two sensors on their last axis, and everything broadcasts.
"""

import numpy as np
from numpy.typing import ArrayLike


def special_case_covariance(
    a: float, q: float, P: ArrayLike, snr: ArrayLike, arrival: ArrayLike
) -> np.ndarray:
    """E[P'] for forward 0, forward 1 and XOR, on the last axis."""
    P, snr, arrival = np.asarray(P)[..., None], np.asarray(snr), np.asarray(arrival)
    one, both = P * P / (P + 1 / snr), P * P / (P + 1 / snr.sum(axis=-1, keepdims=True))
    other = arrival[..., ::-1]
    forward = other * both + (1 - other) * one
    xor = (1 - (1 - arrival).prod(axis=-1, keepdims=True)) * both
    return a * a * (P - np.concatenate([forward, xor], axis=-1)) + q


def xor_thresholds(P: ArrayLike, snr: ArrayLike) -> np.ndarray:
    """XOR beats forwarding sensor i where that sensor's own arrival probability is above entry i."""
    P, snr = np.asarray(P)[..., None], np.asarray(snr)
    return (P + 1 / snr.sum(axis=-1, keepdims=True)) / (P + 1 / snr)


def xor_margins(P: ArrayLike, snr: ArrayLike, arrival: ArrayLike) -> np.ndarray:
    """The same conditions, solved for the SNRs: XOR beats forwarding sensor i where entry i is positive."""
    P, snr, arrival = np.asarray(P)[..., None], np.asarray(snr), np.asarray(arrival)
    return arrival / snr - 1 / snr.sum(axis=-1, keepdims=True) - P * (1 - arrival)
