"""What each node sees when the nodes decide for themselves: its part of the whole observation.

In order: its link to the gateway; its own battery or the bank; what the gateway broadcasts, which is P, the
budget and any weather; and the listening links that it is an end of.
"""

import numpy as np
from gymnasium import spaces

from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.spaces.observation import (
    BOUND,
    covariance_features,
    fade_feature,
    observation_layout,
    observation_size,
)


def node_names(scenario: Scenario) -> list[str]:
    """In the order of a decision's powers."""
    sensors = [f"sensor_{i}" for i in range(scenario.num_sensors)]
    return sensors + [f"relay_{r}" for r in range(scenario.num_relays)]


class NodeObservations:
    """Cuts the observation of `relay_gym.spaces.observation` into one for each node."""

    def __init__(self, scenario: Scenario) -> None:
        net, layout = network(scenario), observation_layout(scenario)
        sizes = [covariance_features(scenario), len(layout.links), 1, len(layout.capacity)]
        whole = np.arange(observation_size(scenario))
        covariance, fades, budget, levels, weather = np.split(whole, np.cumsum(sizes))

        # A perfect or dead link has no fade to show. It keeps its place, and reads a column past the whole.
        link_column = np.full(len(net.fading.mean), len(whole))
        link_column[layout.links] = fades
        link_column[net.fading.mean == 0] = len(whole)
        uplinks, listening = np.split(link_column, [net.transmitters])

        self._columns = {}
        for node, (name, store) in enumerate(zip(node_names(scenario), net.limits.store, strict=True)):
            is_an_end = (net.speaker == node) | (net.sensors + net.listener == node)
            own = uplinks[node : node + 1], levels[store : store + 1]
            self._columns[name] = np.concatenate([*own, covariance, budget, weather, listening[is_an_end]])

    def spaces(self) -> dict[str, spaces.Space]:
        return {name: spaces.Box(-BOUND, BOUND, at.shape, np.float32) for name, at in self._columns.items()}

    def split(self, whole: np.ndarray) -> dict[str, np.ndarray]:
        """New arrays by node, from one observation or a batch."""
        no_fade = np.full((*whole.shape[:-1], 1), fade_feature(1.0), np.float32)
        extended = np.concatenate([whole, no_fade], axis=-1)
        return {name: extended.take(at, axis=-1) for name, at in self._columns.items()}
