"""Half of each of two measurements in one packet: the paper's rival to XOR.

The relay sends the halves of whichever of its two sensors it heard. A relay with one sensor forwards it
whole. A sensor of which only a half arrives is read through a quantiser of half the bits.
"""

import math

import numpy as np

from relay_gym.errors import InputError
from relay_gym.model.air import Air, Propagation
from relay_gym.model.copies import Copies
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.base import Relaying, collect
from relay_gym.model.relaying.patterns import check_event_count
from relay_gym.runtime.jit import Stage, kernel, span
from relay_gym.scenario import Scenario


def readings(sensors: int, halves: bool) -> np.ndarray:
    """The ascending outcomes in which each sensor is lost, recovered or, with `halves`, half recovered."""
    check_event_count(math.ceil(sensors * math.log2(2 + halves)))
    outcomes = np.zeros(1, np.int64)
    for i in range(sensors):
        fates = [0, 1 << i, 1 << i | 1 << (sensors + i)][: 2 + halves]
        outcomes = (outcomes[:, None] | fates).ravel()
    return np.sort(outcomes)


class HalvesRelaying(Relaying):
    name, summary, joining, needs_all = "half-bits", "half-bits relaying", "halves", False

    def serves(self, net: Network) -> bool:
        return net.has_power and not (net.several_hops or net.channels or net.estimator.by_age)

    def operations(self, net: Network, relay: int) -> np.ndarray:
        bits = 1 << net.links.heard(relay)
        return (bits[:, None] | bits)[np.tril_indices(len(bits))]

    def check(self, scenario: Scenario, configuration: np.ndarray) -> None:
        super().check(scenario, configuration)
        if scenario.link.bits < 2 or (np.bitwise_count(configuration.view(np.uint64)) > 2).any():
            raise InputError("half-bits needs packets of 2 bits or more, and at most two sensors a relay")

    def outcome_list(self, net: Network) -> np.ndarray:
        return readings(net.sensors, halves=True)

    @staticmethod
    @kernel
    def receive(
        links: Links, air: Air, recovered: np.ndarray, halved: np.ndarray, start: int, stop: int
    ) -> None:
        collect(links, air, needs_all=False, direct=recovered, lanes=span(start, stop))
        for j in span(start, stop):
            halves = 0
            for relay in range(len(air.packets)):
                operation = air.configuration[relay, j]
                if operation & (operation - 1):
                    halves |= air.packets[relay, j]
                else:
                    recovered[j] |= air.packets[relay, j]
            halved[j] = halves & ~recovered[j]
            recovered[j] |= halves

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        coarsen = net.estimator.coarsen(copies.estimate, copies.seen, copies.halved, copies.work)
        return [*super().stages(net, copies, over), coarsen]
