"""One step of one network, as the renderers need it."""

from typing import NamedTuple

import numpy as np

from relay_gym.model.network import network
from relay_gym.simulator import Simulator


class LinkView(NamedTuple):
    sender: int  # a transmitter
    receiver: int | None  # a transmitter, or None for the gateway
    gain: float
    fate: str  # "arrived", "lost" or "idle"

    @property
    def quality(self) -> str:
        return "perfect" if self.gain == np.inf else f"{10 * np.log10(max(self.gain, 1e-30)):+.0f} dB"


class Frame(NamedTuple):
    time: int
    names: list[str]  # of the transmitters
    links: list[LinkView]
    operations: list[str]
    power: np.ndarray
    recovered: np.ndarray
    trace: float
    squared_error: float
    level: float

    @classmethod
    def of(cls, simulator: Simulator, gain: np.ndarray) -> "Frame":
        """The step that the first copy has just taken over these gains; at time 0, nothing has been sent."""
        net, air, begun = network(simulator.scenario), simulator.copies.air, simulator.time > 0
        masks, arrived = (air.configuration[:, 0] * begun).tolist(), air.arrived[:, 0]
        inputs = [[i for i in heard if mask >> i & 1] for heard, mask in zip(net.heard, masks, strict=True)]
        missed = {
            r
            for r, i, ok in zip(net.listener, net.speaker, arrived[net.transmitters :], strict=True)
            if i in inputs[r] and not ok
        }
        halves = simulator.scheme == "half-bits"
        sending = [bool(used) and (halves or r not in missed) for r, used in enumerate(inputs)]
        active = (
            [begun] * net.sensors
            + sending
            + [i in inputs[r] for r, i in zip(net.listener, net.speaker, strict=True)]
        )
        receivers = [None] * net.transmitters + (net.sensors + net.listener).tolist()
        fates = [
            ("arrived" if ok else "lost") if used else "idle"
            for ok, used in zip(arrived, active, strict=True)
        ]
        verbs = ["forward" if len(used) == 1 else "halves" if halves else "XOR" for used in inputs]
        return cls(
            simulator.time,
            [f"S{i}" for i in range(net.sensors)] + [f"R{r}" for r in range(net.relays)],
            [
                LinkView(*each)
                for each in zip(net.links.sender.tolist(), receivers, gain.tolist(), fates, strict=True)
            ],
            [
                f"{verb} {','.join(map(str, used))}" if used else "silent"
                for verb, used in zip(verbs, inputs, strict=True)
            ],
            simulator.info["power"][0] * begun,
            simulator.info["recovered"][0] & begun,
            float(np.trace(simulator.covariance[0])),
            float(np.square(simulator.copies.estimate.error[:, 0]).sum()),
            float(simulator.level[0].sum()),
        )
