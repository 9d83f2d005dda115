"""Channel assignment: there are no relays, and a configuration gives each sensor a channel, or -1 for none.

A channel carries one packet a step. The events are the sensors' packets, each on the link to the gateway over
its channel, which is link t * channels + c. They share no link, so they are independent.
"""

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import Network, network
from relay_gym.model.relaying.base import Relaying
from relay_gym.model.relaying.xor import XorRelaying
from relay_gym.scenario import MAX_SENSORS, Scenario


class Assignment(Relaying):
    name, summary, joining, needs_all = "coded", "channels", "", True
    receive = staticmethod(XorRelaying.receive)  # which without relays only gathers the sensors' packets

    def serves(self, net: Network) -> bool:
        return bool(net.channels)

    def check(self, scenario: Scenario, configuration: np.ndarray) -> None:
        channels, ascending = network(scenario).channels, np.sort(configuration, axis=1)
        if (outside := (ascending < -1) | (ascending >= channels)).any():
            raise InputError(
                f"channel: there is no channel {ascending[outside][0]}; "
                f"they count from 0 to {channels - 1}, and -1 is none"
            )
        if (twice := (ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] >= 0)).any():
            row, place = np.argwhere(twice)[0]
            first, second = np.flatnonzero(configuration[row] == ascending[row, place])[:2]
            raise InputError(
                f"channel: {ascending[row, place]} is given twice, to sensors {first} and {second}, but a "
                "channel carries one packet a step; give one of them another channel, or -1"
            )

    def link_events(self, net: Network) -> np.ndarray:
        return net.links.sender

    def exact_events(self, net: Network) -> int:
        return net.sensors

    def used_links(self, net: Network, configuration: np.ndarray) -> np.ndarray:
        return (configuration[..., None] == np.arange(net.channels)).reshape(-1, len(net.links.sender))

    def event_losses(self, net: Network, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
        link = net.channels * np.arange(net.sensors) + np.maximum(configuration, 0)
        return np.where(configuration >= 0, np.take_along_axis(loss, link, axis=1), 1.0)

    def outcomes(self, net: Network, configuration: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
        if net.sensors > MAX_SENSORS:
            raise UnsupportedError(
                f"sets of recovered plants are limited to {MAX_SENSORS} plants, and there are {net.sensors}; "
                "use expected_covariance"
            )
        sent = succeeded & (configuration >= 0)[..., None]
        return np.bitwise_or.reduce(sent << np.arange(net.sensors)[:, None], axis=1)


ASSIGNMENT = Assignment()
