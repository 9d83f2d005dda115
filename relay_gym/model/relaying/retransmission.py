"""Retransmission (ARQ), the paper's rival to relays: a sensor sends a lost packet once more, a step later.

The filter then runs the last step again with the late packets. So the next covariance depends on more than
this step's events, and there is no table of outcomes.
"""

import functools
from typing import NoReturn

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.air import Propagation, gets_through
from relay_gym.model.copies import Buffer, Copies
from relay_gym.model.estimators.kalman import Estimate, Measurements
from relay_gym.model.network import Network, network
from relay_gym.model.relaying.xor import XorRelaying
from relay_gym.runtime.draws import side_uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario import Scenario


class Retransmission(XorRelaying):
    name, summary, one_hop_xor = "retransmit", "retransmission", False

    def serves(self, net: Network) -> bool:
        return net.has_power and not (net.channels or net.estimator.by_age)

    def operations(self, net: Network, relay: int) -> np.ndarray:
        return np.zeros(0, np.int64)

    def check(self, scenario: Scenario, configuration: np.ndarray) -> None:
        super().check(scenario, configuration)
        limits = network(scenario).limits
        if limits.keeps or limits.slotted or configuration.any():
            raise InputError("retransmit needs silent relays, and no bank, batteries or slots")

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        buffer = copies.buffer
        return [
            *super().stages(net, copies, over),
            stage(_resend, over, buffer, copies.air.power, copies.stream),
            net.estimator.step(buffer.estimate, buffer.seen, copies.work),
            functools.partial(_swap, buffer, copies.estimate, copies.seen),
        ]

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise UnsupportedError(f"{self.name} has no one-step expectation here; use relay_gym.evaluate")

    event_count = exact_events = event_losses = outcomes = distribution = _refuse


@kernel
def _resend(
    over: Propagation, buffer: Buffer, power: np.ndarray, stream: np.ndarray, start: int, stop: int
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


def _swap(buffer: Buffer, estimate: Estimate, seen: Measurements, start: int, stop: int) -> None:
    """Go on from the estimate of the step that was run again, and keep the present step in its place."""
    copies = np.s_[..., start:stop]
    for redone, present in zip(buffer.estimate, estimate, strict=True):
        np.copyto(present[copies], redone[copies], where=buffer.filled[copies])
    for kept, present in zip((*buffer.estimate, *buffer.seen), (*estimate, *seen), strict=True):
        kept[copies] = present[copies]
    buffer.filled[copies] = True
