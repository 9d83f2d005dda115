"""A scenario as arrays, built once."""

import weakref

import numpy as np

from relay_gym.model.air import snr_brackets
from relay_gym.model.channels import Fading
from relay_gym.model.cost import build_cost
from relay_gym.model.estimators import ESTIMATORS
from relay_gym.model.links import Links, as_masks
from relay_gym.model.plant import build_plant
from relay_gym.model.reception import reception_curve
from relay_gym.model.spending import build_spending
from relay_gym.scenario import Scenario, link_gains, noise_power


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self.states = scenario.num_states
        self.sensors, self.relays = scenario.num_sensors, scenario.num_relays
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
        mean = np.array(link_gains(scenario))
        self.fading = Fading(scenario.channel.law.on_links(mean, noise_power(scenario)), mean)
        # A relay's packets all have the length of the longest that it hears, so that it can XOR any.
        outputs = [len(sensor.rows) for sensor in scenario.sensors]
        outputs += [max(outputs[i] for i in heard) for heard in self.heard]
        lengths, curve = np.unique(outputs, return_inverse=True)
        self.packet_lengths = tuple(lengths.tolist())  # ascending, in outputs
        self.curves = reception_curve(scenario.link, self.packet_lengths)
        self.curve = curve[self.links.sender]  # (links,) which of the curves is each link's
        self.brackets = snr_brackets(self.curves)
        self.limits, self.harvest = build_spending(scenario)
        self.cost = build_cost(scenario)
        self.estimator = ESTIMATORS["measurement"](self.plant, self.cost)
        self.delay = scenario.channel.delay if scenario.channel.knowledge == "delayed" else 0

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
