"""A scenario's links in order: sensors to gateway, relays to gateway, then each relay's listening links."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from relay_gym.scenario.sections import Radio, Relay, Sensor


class Node(NamedTuple):
    role: str  # "sensor", "relay" or "gateway"
    number: int  # among the nodes of its role
    name: str | None  # in measured files

    def __str__(self) -> str:
        role = self.role if self.role == "gateway" else f"{self.role} {self.number}"
        return self.name or role


class Hop(NamedTuple):
    """One link, with the mean gain that the scenario states for it."""

    sender: Node
    receiver: Node
    gain: float

    def __str__(self) -> str:
        return f"{self.sender} -> {self.receiver}"


def hops(sensors: Sequence[Sensor], relays: Sequence[Relay], radio: Radio | None) -> list[Hop]:
    gateway = Node("gateway", 0, radio.gateway if radio else None)
    speakers = [Node("sensor", i, sensor.node) for i, sensor in enumerate(sensors)]
    listeners = [Node("relay", i, relay.node) for i, relay in enumerate(relays)]
    result = [Hop(node, gateway, sensor.gain) for node, sensor in zip(speakers, sensors, strict=True)]
    result += [Hop(node, gateway, relay.gain) for node, relay in zip(listeners, relays, strict=True)]
    for node, relay in zip(listeners, relays, strict=True):
        if outside := [i for i in relay.listens if not 0 <= i < len(sensors)]:
            raise ValueError(
                f"relays[{node.number}].listens: no sensor {outside[0]}; "
                f"they count from 0 to {len(sensors) - 1}"
            )
        result += [Hop(speakers[i], node, gain) for i, gain in relay.heard]
    return result


def fading_hops(sensors: Sequence[Sensor], relays: Sequence[Relay], radio: Radio | None) -> list[Hop]:
    """The links that are not perfect, which are the columns of a replay."""
    return [hop for hop in hops(sensors, relays, radio) if math.isfinite(hop.gain)]
