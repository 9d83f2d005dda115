"""The exact mean over independent events, each of which fails with its own probability, its loss.

Bit e of a pattern x says that event e succeeded, and

    E[cost] = sum_x cost[x] prod_e (1 - loss[e] if bit e of x else loss[e]).

That is multilinear in the losses. Averaging out one event at a time evaluates it in 2^events steps, and the
partial sums give every derivative.
"""

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.runtime.jit import entry, inlined, span

MAX_EVENTS = 22


def check_event_count(events: int) -> int:
    if events > MAX_EVENTS:
        raise UnsupportedError(
            f"exact probabilities need 2^{events} arrival patterns, above the limit of "
            f"2^{MAX_EVENTS}; use expected_covariance(..., samples=4096)"
        )
    return events


def all_patterns(uncertain: np.ndarray) -> np.ndarray:
    """(events, 2^count) whether each event succeeds, in every pattern of the `uncertain`. The others fail."""
    count = check_event_count(int(uncertain.sum()))
    succeeded = np.zeros((len(uncertain), 1 << count), bool)
    succeeded[uncertain] = np.indices((2,) * count, np.uint8).reshape(count, 1 << count)[::-1]
    return succeeded


@inlined
def pattern_probabilities(loss: np.ndarray, out: np.ndarray) -> None:
    out[0] = 1.0
    for event in range(len(loss)):
        succeeded, fails = out[1 << event :], loss[event]
        for x in span(0, 1 << event):
            succeeded[x] = out[x] * (1 - fails)
            out[x] *= fails


@entry
def all_pattern_probabilities(loss: np.ndarray) -> np.ndarray:
    """(states, 2^events) probabilities from (states, events) losses."""
    result = np.empty((len(loss), 1 << loss.shape[1]))
    for s in range(len(loss)):
        pattern_probabilities(loss[s], result[s])
    return result


@inlined
def mean_over_patterns(loss: np.ndarray, partial: np.ndarray) -> float:
    """The mean of the patterns' costs, which `partial` holds from index 2^events.

    From index 2^e, `partial` is left with the mean cost given the first e events.
    """
    for event in range(len(loss) - 1, -1, -1):
        size, fails = np.uint64(1 << event), loss[event]
        for x in span(1 << event, 2 << event):
            partial[x] = fails * partial[x + size] + (1 - fails) * partial[x + size + size]
    return partial[1]


@inlined
def loss_derivatives(loss: np.ndarray, partial: np.ndarray, chance: np.ndarray, out: np.ndarray) -> None:
    """The mean's derivative in each loss, after `mean_over_patterns`. `chance` is room for 2^events."""
    chance[0] = 1.0
    for event in range(len(loss)):
        size, fails, derivative = np.uint64(1 << event), loss[event], 0.0
        for x in span(0, 1 << event):
            derivative += chance[x] * (partial[x + size + size] - partial[x + size + size + size])
            chance[x + size] = chance[x] * (1 - fails)
            chance[x] *= fails
        out[event] = derivative
