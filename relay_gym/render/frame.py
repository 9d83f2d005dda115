"""One step of one network, as the renderers need it."""

from dataclasses import dataclass

import numpy as np

from relay_gym.model.network import network
from relay_gym.model.relaying import SCHEMES
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator


@dataclass(frozen=True)
class LinkView:
    sender: int  # a transmitter
    receiver: int | None  # a transmitter, or None for the gateway
    gain: float  # with [radio], the path gain
    fate: str  # "arrived", "lost" or "idle"

    @property
    def quality(self) -> str:
        return "perfect" if self.gain == np.inf else f"{10 * np.log10(max(self.gain, 1e-30)):+z.0f} dB"


@dataclass(frozen=True)
class Frame:
    time: int
    names: list[str]  # of the transmitters
    links: list[LinkView]
    operations: list[str]
    power: np.ndarray
    recovered: np.ndarray
    idle: np.ndarray  # (transmitters,) without power, and so heard by nobody
    cost: float  # the scenario's
    error_cost: float  # the same of the simulated error; by default, its square
    level: np.ndarray  # (stores,)
    sunlight: float  # the cloud factor

    @classmethod
    def of(cls, simulator: Simulator, gain: np.ndarray) -> "Frame":
        """The step that the first copy has just taken over these gains; at time 0, nothing has been sent."""
        net, air, begun = network(simulator.scenario), simulator.copies.air, simulator.time > 0
        arrived, power = air.arrived[:, 0], simulator.info["power"][0] * begun
        idle = (power == 0) & (np.bincount(net.links.sender, arrived * begun) == 0)
        masks = (air.configuration[:, 0] * ~idle[net.sensors :]).tolist()
        inputs = [net.links.inputs(relay, mask) for relay, mask in enumerate(masks)]
        missed = {
            r
            for r, i, ok in zip(net.listener, net.speaker, arrived[net.transmitters :], strict=True)
            if i in inputs[r] and not ok
        }
        relaying = SCHEMES[simulator.scheme]
        sending = [bool(used) and not (relaying.needs_all and r in missed) for r, used in enumerate(inputs)]
        active = (
            (~idle[: net.sensors]).tolist()
            + sending
            + [i in inputs[r] and not idle[i] for r, i in zip(net.listener, net.speaker, strict=True)]
        )
        receivers = [None] * net.transmitters + (net.sensors + net.listener).tolist()
        fates = [
            ("arrived" if ok else "lost") if used else "idle"
            for ok, used in zip(arrived, active, strict=True)
        ]
        verbs = ["forward" if len(used) == 1 else relaying.joining for used in inputs]
        radio, error = simulator.scenario.radio, simulator.copies.estimate.error[: net.states, 0]
        gain = gain * radio.noise if radio else gain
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
            power,
            simulator.info["recovered"][0] & begun,
            idle,
            cost=float(net.cost.of(simulator.covariance[0])),
            error_cost=float(net.cost.of(np.outer(error, error))),
            level=simulator.level[0].copy(),
            sunlight=float(simulator.copies.stores.sunlight[0]),
        )


def power_in_words(scenario: Scenario, power: float) -> str:
    """To about three figures, in the user's unit."""
    if power <= 0:
        return "0"
    if scenario.power_unit is None and 0.1 <= power < 1000:
        return f"{power:.2f}"
    return scenario.format_power(float(f"{power:.3g}"))


def supply_in_words(scenario: Scenario, frame: Frame) -> list[str]:
    """The slots in use, what the bank holds, and the weather, as far as the scenario has them."""
    net, words = network(scenario), []
    if net.limits.slotted:
        words.append(f"slots {np.count_nonzero(frame.power)} of {net.limits.slots}")
    if net.limits.keeps and not net.limits.per_node:
        capacity = scenario.format_power(float(net.limits.capacity[0]))
        words.append(f"bank {power_in_words(scenario, frame.level[0])} of {capacity}")
    if net.harvest.has_weather:
        sun = net.harvest.daylight[frame.time % net.harvest.day] * frame.sunlight
        words.append(f"sun {sun:.1f} x mean" if sun else "night")
    return words
