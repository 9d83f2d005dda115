"""Multi-hop forwarding and XOR: a relay may hear the relays that stand before it in the list.

They send in that order within a step. A relay sends the XOR of the packets in its mask if it is up and heard
them all, so a measurement that reaches it twice cancels. The gateway decodes as over one hop.

Packets share links, so their losses are dependent. The independent events are each link to the gateway, and
for each relay that it is *ready*: it is up, and the links from its inputs deliver. A relay sends if it and
all the relays that its packet passed through are ready. For a relay that no other hears, being ready and
reaching the gateway are one event.

One hop is a special case, so this kind also serves scenarios that list only one of "forward" and "xor".
"""

import numpy as np

from relay_gym.model.air import Air, Propagation
from relay_gym.model.copies import Copies
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.base import Relaying
from relay_gym.model.relaying.xor import decode
from relay_gym.runtime.draws import uniform
from relay_gym.runtime.jit import Stage, kernel, span, stage


class MultiHopRelaying(Relaying):
    name, summary, joining, needs_all = "coded", "several hops or restricted operations", "XOR", True

    def serves(self, net: Network) -> bool:
        return (net.several_hops or net.links.listed) and not net.links.combines

    @staticmethod
    @kernel
    def receive(
        links: Links, air: Air, recovered: np.ndarray, halved: np.ndarray, start: int, stop: int
    ) -> None:
        lanes, sensors, arrived = span(start, stop), links.sensors, air.arrived
        for relay in range(len(air.packets)):
            # Until the relays are done, `recovered` says whether the present one sends.
            packet, operation, sends = air.packets[relay], air.configuration[relay], recovered
            for j in lanes:
                packet[j], sends[j] = 0, operation[j] != 0
            for k in range(links.first[relay], links.first[relay + 1]):
                t = links.sender[k]
                for j in lanes:
                    sends[j] &= arrived[k, j] | ~operation[j] >> t & 1
                if t < sensors:
                    for j in lanes:
                        packet[j] ^= operation[j] & 1 << t
                else:
                    for j in lanes:
                        packet[j] ^= air.packets[t - sensors, j] if operation[j] >> t & 1 else 0
            for k in range(len(links.sender)):
                if links.sender[k] == sensors + relay:
                    for j in lanes:
                        arrived[k, j] &= sends[j]
        for j in lanes:
            recovered[j] = 0
        for i in range(sensors):
            for j in lanes:
                recovered[j] |= np.int64(arrived[i, j]) << i
        for relay in range(len(air.packets)):
            for j in lanes:
                air.packets[relay, j] *= arrived[sensors + relay, j]
        decode(recovered, air.packets, lanes)

    def uplink_failure(self, net: Network) -> np.ndarray:
        return np.zeros(net.transmitters)

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        links, stages = net.links, super().stages(net, copies, over)
        if not links.failure.any():
            return stages
        failure = links.failure[net.sensors :]
        return [stage(_draw_failures, failure, links.first, copies.air.arrived, copies.stream), *stages]

    def _ready_events(self, net: Network) -> np.ndarray:
        """(relays,) the event that each relay is ready."""
        own = np.arange(net.sensors, net.transmitters)
        is_heard = np.bincount(net.speaker, minlength=net.transmitters)[own] > 0
        return np.where(is_heard, net.transmitters - 1 + np.cumsum(is_heard), own)

    def link_events(self, net: Network) -> np.ndarray:
        return np.concatenate([np.arange(net.transmitters), self._ready_events(net)[net.listener]])

    def event_failure(self, net: Network) -> np.ndarray:
        failure = net.links.failure[net.sensors :]
        return np.bincount(self._ready_events(net), failure, minlength=net.transmitters)


HOPS = MultiHopRelaying()


@kernel
def _draw_failures(
    failure: np.ndarray, first: np.ndarray, arrived: np.ndarray, stream: np.ndarray, start: int, stop: int
) -> None:
    """A relay that is down hears nothing, so it sends nothing on any of its links."""
    for relay in range(len(failure)):
        for j in span(start, stop):
            if uniform(stream, j) < failure[relay]:
                for k in range(first[relay], first[relay + 1]):
                    arrived[k, j] = 0
