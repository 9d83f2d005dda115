"""An operation of each relay's own, over one hop: forwarding, XOR, halves or a blend.

XOR waits for all its inputs. Halves and blends are made of the inputs that the relay heard, and a blend of
one is that measurement, forwarded. Only whole measurements help to decode an XOR. Two relays that blend the
same sensors send the same packet. `relay_gym.model.estimators.blends` says what a blend tells the filter.
"""

import functools
import itertools
import math

import numpy as np

from relay_gym.model.air import Air, Propagation
from relay_gym.model.copies import Copies
from relay_gym.model.links import BLEND, COMBINE_SHIFT, COMBINES, HALVES, Links
from relay_gym.model.network import Network
from relay_gym.model.relaying.base import Relaying, collect
from relay_gym.model.relaying.halves import readings
from relay_gym.model.relaying.patterns import check_event_count
from relay_gym.model.relaying.xor import decode
from relay_gym.runtime.jit import Stage, kernel, span


class MixedRelaying(Relaying):
    name, summary, joining, needs_all = "coded", "halves or blends", "XOR", True

    def serves(self, net: Network) -> bool:
        return net.links.combines

    def constants(self, net: Network) -> tuple:
        return net.links, net.links.blends

    def joining_of(self, net: Network, word: int) -> str:
        return self.joining if self.waits(net, word) else COMBINES[word >> COMBINE_SHIFT]

    def waits(self, net: Network, word: int) -> bool:
        return not word >> COMBINE_SHIFT

    @staticmethod
    @kernel
    def receive(
        links: Links,
        blends: np.ndarray,
        air: Air,
        recovered: np.ndarray,
        halved: np.ndarray,
        start: int,
        stop: int,
    ) -> None:
        lanes, sensors = span(start, stop), links.sensors
        collect(links, air, needs_all=False, direct=recovered, lanes=lanes)
        for j in lanes:
            partial = 0  # the halves that arrived, and above them the blends
            for relay in range(len(air.packets)):
                packet, operation = air.packets[relay, j], air.configuration[relay, j]
                combine, whole = operation >> COMBINE_SHIFT, 0
                if combine == HALVES:
                    partial |= packet
                elif combine == BLEND and packet & (packet - 1):
                    for b in range(len(blends)):
                        partial |= 1 << (sensors + b) if blends[b] == packet else 0
                elif combine == BLEND or packet == operation:
                    whole = packet
                air.packets[relay, j] = whole
            halved[j] = partial
        decode(recovered, air.packets, lanes)
        for j in lanes:
            whole, partial = recovered[j], halved[j]
            halved[j] = partial & ((1 << sensors) - 1) & ~whole
            recovered[j] |= halved[j]
            for b in range(len(blends)):
                if blends[b] & ~whole:  # a blend of measurements that are all there tells nothing more
                    recovered[j] |= (partial >> (sensors + b) & 1) << (2 * sensors + b)

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        coarsen = net.estimator.coarsen(copies.estimate, copies.seen, copies.halved, copies.work)
        return [*super().stages(net, copies, over), coarsen]

    def outcome_list(self, net: Network) -> np.ndarray:
        blends = tuple(net.links.blends.tolist())
        return _outcome_list(net.sensors, net.relays, "halves" in net.links.names, blends).copy()


MIXED = MixedRelaying()


@functools.lru_cache(maxsize=16)
def _outcome_list(sensors: int, relays: int, halves: bool, blends: tuple[int, ...]) -> np.ndarray:
    """Each reading of the sensors, with each set of at most one blend a relay that adds to it."""
    read, parts = readings(sensors, halves), []
    whole, sizes = read & ~(read >> sensors), range(min(relays, len(blends)) + 1)
    check_event_count((len(read) * sum(math.comb(len(blends), size) for size in sizes) - 1).bit_length())
    for size in sizes:
        for chosen in itertools.combinations(range(len(blends)), size):
            adds = np.array([blends[b] for b in chosen], np.int64)[:, None] & ~whole
            parts.append(read[adds.all(axis=0)] | sum(1 << (2 * sensors + b) for b in chosen))
    return np.sort(np.concatenate(parts))
