"""From actions to decisions, as compiled stages.

A number x in [-1, 1] stands for the fraction (x + 1) / 2. What a store spends goes to its nodes in
proportion to the squares of their fractions, as reception is smooth in amplitude but not in power.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.links import Links, operation_mask
from relay_gym.model.spending.limits import share
from relay_gym.runtime.jit import inlined, kernel, span

# Every weight gets `_EVEN` more, so that all-zero weights mean equal power. Beside any other it is dropped.
_EVEN, _NEGLIGIBLE = 1e-100, 1e-50


class Actions(NamedTuple):
    """A batch of actions in the one form that compiled code reads."""

    values: np.ndarray  # (copies, size) float32: any scores, weights and spend levels, in that order
    choice: np.ndarray  # (choices, copies) each relay's operation and slot's node, or each channel's sensor
    first: memoryview  # of the first copy's values


class Plan(NamedTuple):
    """What there is to spend, and where the decision goes."""

    budget: np.ndarray  # (copies,)
    level: np.ndarray  # (stores, copies)
    configuration: np.ndarray  # (choices, copies) each relay's operation, or each sensor's channel
    power: np.ndarray  # (transmitters, copies); it holds the weights until `spend` has run


@inlined
def _fraction(value: float) -> float:
    return (min(max(np.float64(value), -1.0), 1.0) + 1) / 2


@kernel
def read_scores(
    masks: np.ndarray,
    first: np.ndarray,
    values: np.ndarray,
    configuration: np.ndarray,
    scratch: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Relay r takes the best scored of its operations, the `masks` from first[r] to first[r + 1] - 1."""
    lanes, best, score = span(start, stop), scratch[0], scratch[1]
    for relay in range(len(configuration)):
        chosen = configuration[relay]
        for j in lanes:
            best[j] = -1.0
        for column in span(first[relay], first[relay + 1]):
            mask = masks[column]
            for j in lanes:
                score[j] = values[j, column]
            for j in lanes:
                # With all reads made first, this vectorises. A branch here would be a coin toss.
                fraction, leader = _fraction(score[j]), chosen[j]
                chosen[j] = mask if fraction > best[j] else leader
                best[j] = max(best[j], fraction)


@kernel
def read_choices(links: Links, choice: np.ndarray, configuration: np.ndarray, start: int, stop: int) -> None:
    for relay in range(len(configuration)):
        for j in span(start, stop):
            configuration[relay, j] = operation_mask(links, relay, choice[relay, j])


@kernel
def look_up_choices(
    masks: np.ndarray, first: np.ndarray, choice: np.ndarray, configuration: np.ndarray, start: int, stop: int
) -> None:
    """`read_choices` from the table of `read_scores`, for operations that their index does not spell out."""
    for relay in range(len(configuration)):
        for j in span(start, stop):
            configuration[relay, j] = masks[first[relay] + choice[relay, j]]


@kernel
def read_weights(values: np.ndarray, column: int, weight: np.ndarray, start: int, stop: int) -> None:
    """From the columns that begin at `column`; equal weights if that is -1."""
    for t in range(len(weight)):
        for j in span(start, stop):
            weight[t, j] = values[j, np.uint64(column + t)] if column >= 0 else 1.0
        for j in span(start, stop):
            amplitude = _fraction(weight[t, j])
            weight[t, j] = amplitude * amplitude + _EVEN


@kernel
def read_scheduled(scheduled: np.ndarray, weight: np.ndarray, start: int, stop: int) -> None:
    """Equal weights for the nodes that the (slots, copies) `scheduled` name, and 0 for the others."""
    for j in span(start, stop):
        for t in range(len(weight)):
            weight[t, j] = 0.0
        for slot in range(len(scheduled)):
            weight[scheduled[slot, j], j] = 1.0


@kernel
def keep_assigned(channel: np.ndarray, weight: np.ndarray, start: int, stop: int) -> None:
    for t in range(len(weight)):
        for j in span(start, stop):
            weight[t, j] *= channel[t, j] >= 0


@kernel
def flag_senders(value: np.ndarray, idle: int, power: np.ndarray, start: int, stop: int) -> None:
    """Without power, a node that sends has a power of 1. It sends if its `value` is above `idle`."""
    for t in range(len(power)):
        for j in span(start, stop):
            power[t, j] = value[t, j] > idle


@kernel
def spend(
    first: np.ndarray,
    portion: np.ndarray,
    values: np.ndarray,
    column: int,
    plan: Plan,
    scratch: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Turn the weights into powers. `first` and `portion` are those of `Limits`.

    Store k spends the fraction of its level in column `column` + k; if `column` is -1, a mean harvest.
    """
    power, lanes, factor, spent = plan.power, span(start, stop), scratch[0], scratch[1]
    for k in range(len(portion)):
        if column >= 0:
            for j in lanes:
                spent[j] = plan.level[k, j] * _fraction(values[j, column + k])
        else:
            for j in lanes:
                spent[j] = min(plan.level[k, j], plan.budget[j] * portion[k])
        for j in lanes:
            factor[j] = 1e-300
        for t in range(first[k], first[k + 1]):
            for j in lanes:
                factor[j] += power[t, j]
        for j in lanes:
            factor[j] = 1 / factor[j]
        for t in range(first[k], first[k + 1]):
            for j in lanes:
                portion_of_spend = power[t, j] * factor[j]
                power[t, j] = (portion_of_spend if portion_of_spend > _NEGLIGIBLE else 0.0) * spent[j]


@kernel
def keep_to_peaks(first: np.ndarray, peak: np.ndarray, power: np.ndarray, start: int, stop: int) -> None:
    """What a node's peak cuts off goes to the other nodes of its store."""
    for k in range(len(first) - 1):
        for j in span(start, stop):
            total = 0.0
            for t in range(first[k], first[k + 1]):
                total += power[t, j]
            share(power[first[k] : first[k + 1], j], total, peak[first[k] : first[k + 1]])
