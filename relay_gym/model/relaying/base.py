"""What a kind of relaying answers.

A configuration, one operation for each relay, rests on independent *events*. An event is a set of links: it
succeeds if all of them that the configuration uses deliver, and the relay that it belongs to is up. Each
pattern of successes and failures has an *outcome*, an int64. With M sensors, bit i says that sensor i is
recovered, bit M + i that only half of its bits are, and bit 2M + b that the blend `links.blends[b]` arrived.
The estimator turns an outcome into the next covariance.

A new kind needs only the attributes below and `receive`. Each link is then an event, and the outcomes come
from running `receive` on their patterns. A kind may override `link_events`, to have fewer.
"""

from collections.abc import Callable

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.air import Air, Propagation
from relay_gym.model.copies import Copies
from relay_gym.model.estimators.base import MAX_HALVED_SENSORS
from relay_gym.model.links import COMBINES, Links
from relay_gym.model.network import Network, network
from relay_gym.model.relaying.patterns import all_pattern_probabilities, all_patterns, check_event_count
from relay_gym.runtime.jit import Stage, compiled, entry, stage
from relay_gym.scenario import Scenario

_PATTERNS_AT_ONCE = 2**18


class Relaying:
    name: str  # as `Decision.scheme` gives it
    summary: str  # what messages call it
    joining: str  # what pictures call an operation on several inputs
    needs_all: bool  # whether a relay that misses one of its inputs stays silent
    one_hop_xor = False  # whether it is the paper's scheme, for which the fast methods are written

    # The kernel (*constants, air, recovered, halved, start, stop). It reads `air.arrived`, and fills the
    # (copies,) outcomes: the sensors with half their bits go into `halved`, and all else into `recovered`.
    receive: Callable[..., None]

    def serves(self, net: Network) -> bool:
        """Whether a network can have this kind."""
        return True

    def constants(self, net: Network) -> tuple:
        """The first arguments of `receive`."""
        return (net.links,)

    def operations(self, net: Network, relay: int) -> np.ndarray:
        """The words that a relay may choose from, besides silence."""
        return net.links.operations(relay)

    def joining_of(self, net: Network, word: int) -> str:
        """What pictures call this operation, if it has several inputs."""
        return self.joining

    def waits(self, net: Network, word: int) -> bool:
        """Whether a relay with this operation stays silent when it misses one of its inputs."""
        return self.needs_all

    def check(self, scenario: Scenario, configuration: np.ndarray) -> None:
        """Refuse a scenario, or (states, relays) words, that this kind cannot have."""
        net = network(scenario)
        masks = net.links.split(configuration)[0] if net.links.listed else configuration
        if (unheard := masks & ~net.listen_masks).any():
            row, relay = np.argwhere(unheard)[0]
            raise InputError(
                f"configuration asks relay {relay} for {int(masks[row, relay]):#b}, but it hears only "
                f"{'transmitters' if net.several_hops else 'sensors'} {net.heard[relay]}"
            )
        for relay in range(net.relays if net.links.listed else 0):
            words = configuration[:, relay]
            wrong = words[(words != 0) & ~np.isin(words, self.operations(net, relay))]
            if len(wrong):
                mask, code = (int(part[0]) for part in net.links.split(wrong))
                asked = COMBINES[code] if mask & (mask - 1) else "forward"
                raise InputError(
                    f'the decision asks relay {relay} for "{asked}" of {mask:#b}, which it cannot do: the '
                    f"scenario has operations = {list(net.links.names)}, and halves take two sensors"
                )

    def uplink_failure(self, net: Network) -> np.ndarray:
        """(transmitters,) the chances of being down that are drawn with the links to the gateway."""
        return net.links.failure

    def stages(self, net: Network, copies: Copies, over: Propagation) -> list[Stage]:
        """This kind's part of a step: after the links' fates are drawn, and before the filter runs."""
        return [stage(self.receive, *self.constants(net), copies.air, copies.seen.recovered, copies.halved)]

    def link_events(self, net: Network) -> np.ndarray:
        """(links,) the event that each link is part of. Link t to the gateway is part of event t."""
        return np.arange(len(net.links.sender))

    def event_count(self, net: Network) -> int:
        return int(self.link_events(net).max()) + 1

    def exact_events(self, net: Network) -> int:
        """How many events an exact sum goes over at the most, in states that the scenario can reach."""
        return self.event_count(net) - int((net.fading.mean[: net.transmitters] == 0).sum())

    def event_failure(self, net: Network) -> np.ndarray:
        """(events,) the chance that an event fails because its relay is down."""
        failure = np.zeros(self.event_count(net))
        failure[: net.transmitters] = net.links.failure
        return failure

    def used_links(self, net: Network, configuration: np.ndarray) -> np.ndarray:
        """(states, links) the links to the gateway, and the listening links from each operation's inputs."""
        used = np.ones((len(configuration), len(net.links.sender)), bool)
        used[:, net.transmitters :] = configuration[:, net.listener] >> net.speaker & 1
        return used

    def event_losses(self, net: Network, loss: np.ndarray, configuration: np.ndarray) -> np.ndarray:
        """The (states, events) probabilities of failure, from the (states, links) losses."""
        used_loss = np.ascontiguousarray(loss * self.used_links(net, configuration))
        return _in_series(self.event_failure(net), self.link_events(net), used_loss)

    def outcome_list(self, net: Network) -> np.ndarray:
        """(outcomes,) that include all that any configuration can lead to, in ascending order."""
        return np.arange(2 ** check_event_count(net.sensors))

    def outcomes(self, net: Network, configuration: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
        """(states, patterns) outcomes of (states, relays) words and (states, events, patterns) booleans."""
        states, _, patterns = succeeded.shape
        words = np.ascontiguousarray(np.repeat(configuration.T, patterns, axis=1))
        by_link = succeeded.swapaxes(0, 1)[self.link_events(net)]
        arrived = np.ascontiguousarray(by_link, np.uint8).reshape(len(by_link), -1)
        air = Air(words, power=np.empty((0, 0)), arrived=arrived, packets=np.empty_like(words))
        recovered, halved = np.zeros((2, states * patterns), np.int64)
        self.receive(*self.constants(net), air, recovered, halved, 0, len(recovered))
        if net.sensors > MAX_HALVED_SENSORS and halved.any():
            raise UnsupportedError(
                f"{self.name} has no one-step expectation above {MAX_HALVED_SENSORS} sensors; "
                "use relay_gym.evaluate"
            )
        return (recovered | halved << net.sensors).reshape(states, patterns)

    def outcome_table(
        self, net: Network, configuration: np.ndarray, possible: np.ndarray | None = None
    ) -> np.ndarray:
        """The (2^events,) outcomes of one configuration. Bit e of the index says that event e succeeded.

        With an (events,) mask, the index counts only the `possible` events, and the others fail.
        """
        succeeded = all_patterns(np.ones(self.event_count(net), bool) if possible is None else possible)
        return self.outcomes(net, configuration[None], succeeded[None])[0]

    def distribution(
        self, net: Network, event_loss: np.ndarray, configuration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(outcomes,) that include all that can happen, and their (states, outcomes) probabilities."""
        sure = (event_loss == 0).all(axis=0)
        uncertain = (event_loss < 1).any(axis=0) & ~sure
        succeeded = all_patterns(uncertain) | sure[:, None]
        at_once, parts = max(_PATTERNS_AT_ONCE // succeeded.shape[1], 1), []
        for first in range(0, len(event_loss), at_once):
            rows = slice(first, first + at_once)
            distinct, which = np.unique(configuration[rows], axis=0, return_inverse=True)
            tables = self.outcomes(
                net, distinct, np.broadcast_to(succeeded, (len(distinct), *succeeded.shape))
            )
            found, places = np.unique(tables, return_inverse=True)
            chance = all_pattern_probabilities(np.ascontiguousarray(event_loss[rows, uncertain]))
            cells = places[which] + len(found) * np.arange(len(chance))[:, None]
            parts.append((rows, found, np.bincount(cells.ravel(), chance.ravel(), len(found) * len(chance))))
        outcomes = np.unique(np.concatenate([[0], *(found for _, found, _ in parts)]))
        result = np.zeros((len(event_loss), len(outcomes)))
        for rows, found, chance in parts:
            result[rows, np.searchsorted(outcomes, found)] = chance.reshape(-1, len(found))
        return outcomes, result


@entry
def _in_series(failure: np.ndarray, link_events: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """(states, events) the chance that an event's relay is down, or that any of its links loses."""
    result = np.empty((len(loss), len(failure)))
    for s in range(len(loss)):
        for event in range(len(failure)):
            result[s, event] = failure[event]
        for k in range(len(link_events)):
            result[s, link_events[k]] += (1 - result[s, link_events[k]]) * loss[s, k]
    return result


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
