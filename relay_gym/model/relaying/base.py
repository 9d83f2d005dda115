"""What a kind of relaying answers.

A configuration, one operation for each relay, rests on independent *events*. Each pattern of successes and
failures has an *outcome*, an int64: bit i says that sensor i is recovered, and with M sensors, bit M + i
that only half of its bits are. The estimator turns an outcome into the next covariance.

A new kind needs only the attributes below and `receive`. Its events are then the links, and its outcomes
come from running `receive` on their patterns. A kind may override both, to have fewer events.
"""

from abc import ABC, abstractmethod

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.air import Air, Propagation
from relay_gym.model.copies import Copies
from relay_gym.model.estimators.base import MAX_HALVED_SENSORS
from relay_gym.model.links import Links
from relay_gym.model.network import Network, network
from relay_gym.model.relaying.patterns import all_pattern_probabilities, check_event_count
from relay_gym.runtime.jit import Stage, compiled, stage
from relay_gym.scenario import Scenario


class Relaying(ABC):
    name: str  # as `Decision.scheme` gives it
    joining: str  # what pictures call an operation on several sensors
    needs_all: bool  # whether a relay that misses one of its inputs stays silent

    def operations(self, net: Network, relay: int) -> np.ndarray:
        """The masks that a relay may choose from, besides silence."""
        return net.links.operations(relay)

    def check(self, scenario: Scenario, configuration: np.ndarray) -> None:
        """Refuse a scenario, or (states, relays) masks, that this kind cannot have."""
        net = network(scenario)
        if (unheard := configuration & ~net.listen_masks).any():
            row, relay = np.argwhere(unheard)[0]
            raise InputError(
                f"configuration asks relay {relay} for {int(configuration[row, relay]):#b}, "
                f"but it hears only sensors {net.heard[relay]}"
            )

    @staticmethod
    @abstractmethod
    def receive(
        links: Links, air: Air, recovered: np.ndarray, halved: np.ndarray, start: int, stop: int
    ) -> None:
        """The kernel that fills the two (copies,) masks of an outcome from `air.arrived`."""

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        """This kind's part of a step: after the links' fates are drawn, and before the filter runs."""
        return [stage(self.receive, net.links, copies.air, copies.seen.recovered, copies.halved)]

    def event_count(self, net: Network) -> int:
        return len(net.links.sender)

    def event_losses(self, net: Network, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
        """The (states, events) probabilities of failure, from the (states, links) losses."""
        down = np.pad(net.links.failure, (0, len(net.speaker)))
        return down + (1 - down) * loss

    def outcomes(self, net: Network, configuration: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
        """(states, patterns) outcomes of (states, relays) masks and (states, events, patterns) booleans."""
        if net.sensors > MAX_HALVED_SENSORS:
            raise UnsupportedError(
                f"{self.name} has no one-step expectation above {MAX_HALVED_SENSORS} sensors; "
                "use relay_gym.evaluate"
            )
        states, events, patterns = succeeded.shape
        masks = np.ascontiguousarray(np.repeat(configuration.T, patterns, axis=1))
        arrived = np.ascontiguousarray(succeeded.swapaxes(0, 1), np.uint8).reshape(events, -1)
        air = Air(masks, power=np.empty((0, 0)), arrived=arrived, packets=np.empty_like(masks))
        recovered, halved = np.zeros((2, states * patterns), np.int64)
        self.receive(net.links, air, recovered, halved, 0, len(recovered))
        return (recovered | halved << net.sensors).reshape(states, patterns)

    def outcome_table(self, net: Network, configuration: np.ndarray) -> np.ndarray:
        """The (2^events,) outcomes of one configuration. Bit e of the index says that event e succeeded."""
        events = check_event_count(self.event_count(net))
        succeeded = np.indices((2,) * events, np.uint8).reshape(events, -1)[::-1].view(bool)
        return self.outcomes(net, configuration[None], succeeded[None])[0]

    def distribution(
        self, net: Network, event_loss: np.ndarray, configuration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(outcomes,) that include all that can happen, and their (states, outcomes) probabilities."""
        distinct, which = np.unique(configuration, axis=0, return_inverse=True)
        tables = [self.outcome_table(net, masks) for masks in distinct]
        outcomes, places = np.unique(np.array(tables, np.int64), return_inverse=True)
        result = np.empty((len(which), len(outcomes)))
        for s, loss in enumerate(event_loss):
            result[s] = np.bincount(places[which[s]], all_pattern_probabilities(loss[None])[0], len(outcomes))
        return outcomes, result


@compiled
def collect(links: Links, air: Air, needs_all: bool, direct: np.ndarray, lanes: range) -> None:
    """Fill the masks of what reached the gateway: `direct` from the sensors, `air.packets` from the relays.

    A relay's packet is the mask of the inputs that it heard, or 0 if it `needs_all` and missed one.
    """
    for j in lanes:
        direct[j] = 0
    for i in range(links.sensors):
        for j in lanes:
            direct[j] |= np.int64(air.arrived[i, j]) << i
    for relay in range(len(air.packets)):
        packet, operation = air.packets[relay], air.configuration[relay]
        for j in lanes:
            packet[j] = 0
        for k in range(links.first[relay], links.first[relay + 1]):
            sensor = links.sender[k]
            for j in lanes:
                packet[j] |= np.int64(air.arrived[k, j]) << sensor
        for j in lanes:
            inputs = packet[j] & operation[j]
            sent = (inputs == operation[j]) | (not needs_all)
            packet[j] = inputs if sent & (air.arrived[links.sensors + relay, j] == 1) else 0
