"""What each node sees when the nodes decide for themselves: its part of the whole observation.

In order: its link to the gateway, or one on each channel; its own battery or the bank; what the gateway
broadcasts, which is P, the budget and any weather; and the listening links that it is an end of. With local
estimates, P gives way to the ages of the plants whose estimates the node can send.
"""

import numpy as np
from gymnasium import spaces

from relay_gym.model.network import Network, network
from relay_gym.scenario import Scenario
from relay_gym.spaces.observation import (
    BOUND,
    fade_feature,
    link_columns,
    observation_columns,
    observation_size,
    shows_every_link,
)


def node_names(scenario: Scenario) -> list[str]:
    """In the order of a decision's powers."""
    sensors = [f"sensor_{i}" for i in range(scenario.num_sensors)]
    return sensors + [f"relay_{r}" for r in range(scenario.num_relays)]


def _sources(net: Network) -> list[np.ndarray]:
    """For each transmitter, the sensors whose packets can reach it. A sensor has only its own."""
    sources = [np.array([sensor]) for sensor in range(net.sensors)]
    for heard in net.heard:
        sources.append(np.unique(np.concatenate([sources[speaker] for speaker in heard])))
    return sources


class NodeObservations:
    """Cuts the observation of `relay_gym.spaces.observation` into one for each node."""

    def __init__(self, scenario: Scenario) -> None:
        net, whole = network(scenario), np.arange(observation_size(scenario))
        part = {name: whole[columns] for name, columns in observation_columns(scenario).items()}
        link_column = np.where(net.fading.mean > 0, link_columns(scenario), -1)
        if shows_every_link(scenario):  # one with no fade to show reads a column past the whole
            link_column[link_column < 0] = len(whole)
        uplinks, listening = np.split(link_column, [len(link_column) - len(net.speaker)])
        errors = _sources(net) if net.estimator.by_age else [part["errors"]] * net.transmitters

        self._columns = {}
        for node, (name, store) in enumerate(zip(node_names(scenario), net.limits.store, strict=True)):
            is_an_end = (net.speaker == node) | (net.sensors + net.listener == node)
            own = uplinks.reshape(net.transmitters, -1)[node], part["levels"][store : store + 1]
            broadcast = errors[node], part["budget"], part["weather"]
            columns = np.concatenate([*own, *broadcast, listening[is_an_end]])
            self._columns[name] = columns[columns >= 0]

    def spaces(self) -> dict[str, spaces.Space]:
        return {name: spaces.Box(-BOUND, BOUND, at.shape, np.float32) for name, at in self._columns.items()}

    def split(self, whole: np.ndarray) -> dict[str, np.ndarray]:
        """New arrays by node, from one observation or a batch."""
        no_fade = np.full((*whole.shape[:-1], 1), fade_feature(1.0), np.float32)
        extended = np.concatenate([whole, no_fade], axis=-1)
        return {name: extended.take(at, axis=-1) for name, at in self._columns.items()}
