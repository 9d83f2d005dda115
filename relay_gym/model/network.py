"""A scenario as arrays, built once."""

import functools
import weakref

import numpy as np

from relay_gym.model.air import snr_brackets
from relay_gym.model.channels import build_fading
from relay_gym.model.coding import Links
from relay_gym.model.cost import build_cost
from relay_gym.model.harvest import build_harvest
from relay_gym.model.plant import build_plant
from relay_gym.model.reception import reception_curve
from relay_gym.model.spending import build_limits
from relay_gym.scenario import Scenario


def as_masks(masks: object) -> np.ndarray:
    """Python integers below 2^64 as the int64 masks of compiled code."""
    return np.array(masks, dtype=np.uint64).view(np.int64)


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self.states, self.sensors, self.relays = (
            scenario.num_states,
            scenario.num_sensors,
            scenario.num_relays,
        )
        self.transmitters = self.sensors + self.relays
        self.heard = [sorted(relay.listens) for relay in scenario.relays]
        self.operation_counts = [2 ** len(heard) - 1 for heard in self.heard]
        self.listen_masks = as_masks([sum(1 << i for i in heard) for heard in self.heard])
        # The ends of each listening link.
        self.listener = np.array([r for r, heard in enumerate(self.heard) for _ in heard], dtype=np.int64)
        self.speaker = np.array([i for heard in self.heard for i in heard], dtype=np.int64)
        self.links = Links(
            self.sensors,
            np.concatenate([np.arange(self.transmitters), self.speaker]),
            np.cumsum([self.transmitters, *map(len, self.heard)]),
            np.array([0.0] * self.sensors + [relay.failure_probability for relay in scenario.relays]),
        )
        self.plant = build_plant(scenario)
        self.fading = build_fading(scenario)
        # A relay's packets all have the length of the longest that it hears, so that it can XOR any.
        outputs = [len(sensor.rows) for sensor in scenario.sensors]
        outputs += [max(outputs[i] for i in heard) for heard in self.heard]
        lengths, curve = np.unique(outputs, return_inverse=True)
        self.packet_lengths = tuple(lengths.tolist())  # ascending, in outputs
        self.curves = reception_curve(scenario.link, self.packet_lengths)
        self.curve = curve[self.links.sender]  # (links,) which of the curves is each link's
        self.brackets = snr_brackets(self.curves)
        self.limits = build_limits(scenario)
        self.harvest = build_harvest(scenario)
        self.cost = build_cost(scenario)
        self.delay = scenario.channel.delay if scenario.channel.knowledge == "delayed" else 0

    def operations(self, relay: int) -> np.ndarray:
        """The masks of a relay's operations, in the order of its actions."""
        masks = np.zeros(1, dtype=np.int64)
        for bit in as_masks([1 << i for i in self.heard[relay]]):
            masks = np.concatenate([masks, masks | bit])
        return masks[1:]

    @functools.cached_property
    def operation_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The `operations` of all relays in a row, and the (relays + 1,) places where each relay's begin."""
        masks = np.concatenate([self.operations(relay) for relay in range(self.relays)])
        return masks, np.cumsum([0, *self.operation_counts])

    def operation_indices(self, configuration: np.ndarray) -> np.ndarray:
        """Where (states, relays) masks stand in `operations`; -1 for a silent relay."""
        indices = np.full(configuration.shape, -1, dtype=np.int64)
        for relay, heard in enumerate(self.heard):
            for place, sensor in enumerate(heard):
                indices[:, relay] += (configuration[:, relay] >> sensor & 1) << place
        return indices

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
