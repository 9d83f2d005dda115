"""A scenario as arrays, built once."""

import weakref
from typing import Any

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.model.air import snr_brackets
from relay_gym.model.channels import Fading
from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators import ESTIMATORS
from relay_gym.model.estimators.blends import BlendFilter
from relay_gym.model.links import as_masks, build_links
from relay_gym.model.plant import Plant
from relay_gym.model.reception import reception_curve
from relay_gym.model.spending import build_spending
from relay_gym.scenario import Scenario, link_gains, link_law, noise_power


class Network:
    """With channels, link t * channels + c is transmitter t on channel c. Otherwise see `Links`."""

    def __init__(self, scenario: Scenario) -> None:
        self.states = scenario.num_states
        self.sensors, self.relays = scenario.num_sensors, scenario.num_relays
        self.transmitters = self.sensors + self.relays
        self.channels = scenario.channels or 0
        self.choices = self.transmitters if self.channels else self.relays  # entries of a configuration
        self.has_power, self.several_hops = scenario.has_power, scenario.several_hops
        self._connect(scenario)
        mean = np.array(link_gains(scenario))
        self.fading = Fading(link_law(scenario).on_links(mean, noise_power(scenario)), mean)
        self.delay = scenario.channel.delay if scenario.channel.knowledge == "delayed" else 0
        self._size_packets(scenario)
        self.limits, self.harvest = build_spending(scenario)
        self.estimator: Any = ESTIMATORS[scenario.link.sends].of(scenario)  # `by_age` tells which kind
        self.cost: TraceCost = self.estimator.cost
        if len(self.links.blends):
            self.estimator = BlendFilter(self.plant, self.cost, self.links.blends)

    def _connect(self, scenario: Scenario) -> None:
        self.heard = [[t for t, _ in relay.heard] for relay in scenario.relays]
        self.audible = self.transmitters if self.several_hops else self.sensors  # columns of `listen_gain`
        self.listen_masks = as_masks([sum(1 << t for t in heard) for heard in self.heard])
        self.hops = [1] * self.sensors  # the most that a packet has taken once each transmitter has sent it
        for heard in self.heard:
            self.hops.append(1 + max(self.hops[t] for t in heard))
        # The ends of each listening link.
        self.listener = np.array([r for r, heard in enumerate(self.heard) for _ in heard], dtype=np.int64)
        self.speaker = np.array([t for heard in self.heard for t in heard], dtype=np.int64)
        failure = [relay.failure_probability for relay in scenario.relays]
        self.links = build_links(self.sensors, self.heard, failure, scenario.operations)
        if self.channels:
            sender = np.repeat(self.links.sender, self.channels)
            self.links = self.links._replace(sender=sender, first=np.array([len(sender)]))
        self.operation_counts = [self.links.operation_count(relay) for relay in range(self.relays)]

    def _size_packets(self, scenario: Scenario) -> None:
        """A packet has `link.bits` for each output that it carries, or for one whole estimate."""
        outputs = [1 if scenario.sends_estimates else len(sensor.rows) for sensor in scenario.sensors]
        for heard in self.heard:  # a relay's packets are as long as the longest it hears, so it can XOR any
            outputs.append(max(outputs[t] for t in heard))
        lengths, curve = np.unique(outputs, return_inverse=True)
        self.packet_lengths = tuple(lengths.tolist())  # ascending, in outputs
        self.curves = reception_curve(scenario.link, self.packet_lengths)
        self.curve = curve[self.links.sender]  # (links,) which of the curves is each link's
        self.brackets = snr_brackets(self.curves)

    @property
    def plant(self) -> Plant:
        """The whole plant with its sensors' rows, as the gateway's filter of measurements has it."""
        if self.estimator.by_age:
            raise UnsupportedError(
                'this works on measurements, and link.sends is "estimate"; use "measurement", or see '
                "docs/compatibility.md for what serves local estimates"
            )
        return self.estimator.plant

    def fade(self, gain: np.ndarray) -> np.ndarray:
        """(states, links) gains over their means; 1 where the mean is zero or infinite."""
        mean = self.fading.mean
        return np.divide(gain, mean, out=np.ones(gain.shape), where=(mean > 0) & (mean < np.inf))


_built: dict[int, Network] = {}


def network(scenario: Scenario) -> Network:
    key = id(scenario)  # hashing a scenario takes longer than most calls that need its arrays
    if key not in _built:
        _built[key] = Network(scenario)
        weakref.finalize(scenario, _built.pop, key, None)
    return _built[key]
