"""A scenario's links in order: sensors to gateway, relays to gateway, then each relay's listening links."""

import graphlib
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

    @property
    def label(self) -> str:
        """Its place in the scenario, and its name if it has one."""
        return f"{self.role} {self.number}" + f" (node {self.name})" * bool(self.name)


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
    _check_listening(len(sensors), relays, listeners)
    transmitters = speakers + listeners
    for node, relay in zip(listeners, relays, strict=True):
        result += [Hop(transmitters[t], node, gain) for t, gain in relay.after_sensors(len(sensors)).heard]
    return result


def _check_listening(sensors: int, relays: Sequence[Relay], nodes: Sequence[Node]) -> None:
    """Relays send in the order of their list, so each can hear only those before it."""
    for r, relay in enumerate(relays):
        if outside := [i for i in relay.listens if isinstance(i, int) and not 0 <= i < sensors]:
            raise ValueError(
                f"relays[{r}].listens: no sensor {outside[0]}; they count from 0 to {sensors - 1}"
                + ', and a relay is written "r0"' * (len(relays) > 1)
            )
        if outside := [other for other in relay.heard_relays if other >= len(relays)]:
            raise ValueError(
                f'relays[{r}].listens: no relay "r{outside[0]}"; they count from "r0" to "r{len(relays) - 1}"'
            )
    try:
        graphlib.TopologicalSorter({r: relay.heard_relays for r, relay in enumerate(relays)}).prepare()
    except graphlib.CycleError as error:
        loop = error.args[1]
        path = " -> ".join(nodes[r].label for r in loop)
        raise ValueError(
            f"relays[{loop[0]}].listens: the relays form a loop, {path}; remove one of these links"
        ) from None
    for r, relay in enumerate(relays):
        if later := [other for other in relay.heard_relays if other > r]:
            raise ValueError(
                f"relays[{r}].listens: {nodes[r].label} hears {nodes[later[0]].label}, which sends after it; "
                "list each relay after those that it hears, and renumber them in listens"
            )


def check_routes(links: Sequence[Hop], gains: Sequence[float]) -> None:
    """Refuse sensors from which no path of links with a gain above 0 leads to the gateway."""
    reached = {links[0].receiver}
    usable = [hop for hop, gain in zip(links, gains, strict=True) if gain > 0]
    while joining := {hop.sender for hop in usable if hop.receiver in reached} - reached:
        reached |= joining
    cut_off = sorted({hop.sender for hop in links} - reached)
    if sensors := [node.label for node in cut_off if node.role == "sensor"]:
        relays = [node.label for node in cut_off if node.role == "relay"]
        raise ValueError(
            f"relays: no route leads to the gateway from {', '.join(sensors)}"
            + f", nor from {', '.join(relays)}" * bool(relays)
            + "; give one of them a gain above 0, or add it to the listens of a relay that has a route"
        )


def fading_hops(sensors: Sequence[Sensor], relays: Sequence[Relay], radio: Radio | None) -> list[Hop]:
    """The links that are not perfect, which are the columns of a replay."""
    return [hop for hop in hops(sensors, relays, radio) if math.isfinite(hop.gain)]
