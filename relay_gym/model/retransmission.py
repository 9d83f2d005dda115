"""The paper's rival to relays: a sensor sends a lost packet once more, in the next step."""

from typing import NamedTuple

import numpy as np

from relay_gym.model.air import Propagation, gets_through
from relay_gym.model.draws import side_uniform
from relay_gym.model.kalman import Estimate, Measurements
from relay_gym.runtime.jit import kernel, span


class Buffer(NamedTuple):
    """The last step, kept so that the filter can run it again with a retransmitted packet."""

    filled: np.ndarray  # (copies,) whether the last step was kept
    estimate: Estimate
    seen: Measurements
    power: np.ndarray  # (sensors, copies)


@kernel
def resend(
    over: Propagation,
    buffer: Buffer,
    power: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Send the last step's lost packets at their own powers over this step's fading, on top of `power`."""
    lanes = span(start, stop)
    for i in range(len(buffer.power)):
        for j in lanes:
            again, buffer.power[i, j] = buffer.power[i, j], power[i, j]
            if buffer.filled[j] and not buffer.seen.recovered[j] >> i & 1:
                power[i, j] += again
                gain, draw = over.mean[i] * over.fade[i, j], side_uniform(stream, j, i)
                perfect = over.mean[i] == np.inf
                if perfect or (gain > 0 and gets_through(over.curves, over.curve[i], gain * again, draw)):
                    buffer.seen.recovered[j] |= 1 << i


def swap(buffer: Buffer, estimate: Estimate, seen: Measurements, start: int, stop: int) -> None:
    """Go on from the estimate of the step that was run again, and keep the present step in its place."""
    copies = np.s_[..., start:stop]
    for redone, present in zip(buffer.estimate, estimate, strict=True):
        np.copyto(present[copies], redone[copies], where=buffer.filled[copies])
    for kept, present in zip((*buffer.estimate, *buffer.seen), (*estimate, *seen), strict=True):
        kept[copies] = present[copies]
    buffer.filled[copies] = True
