"""What the networks read from an observation, for each transmitter and for each listening link.

Tensors keep the batch on their last axis, as the simulator does.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.learners.layers import register_constants
from relay_gym import Scenario
from relay_gym.model.network import Network, network
from relay_gym.spaces.observation import chance_range, fade_root, link_columns, observation_columns

_MOST_SNR = 400.0  # that is told apart; a perfect link has this much


class Inputs(NamedTuple):
    """Of a network that works on units: nodes, or links."""

    own: Tensor  # (units, features, batch)
    common: Tensor  # (features, batch)


def measured(scenario: Scenario) -> np.ndarray:
    """(sensors, states) true where a sensor measures a state. With local estimates, a plant counts as one."""
    if network(scenario).estimator.by_age:
        return np.eye(scenario.num_sensors, dtype=bool)
    return np.array([sensor.rows.any(axis=0) for sensor in scenario.sensors])


def with_relays(net: Network, of_sensors: np.ndarray) -> np.ndarray:
    """Below the sensors' rows of flags, each relay's: the union of the rows of all that it hears."""
    rows = list(of_sensors)
    for heard in net.heard:
        rows.append(np.any([rows[node] for node in heard], axis=0))
    return np.array(rows)


def _averaging(flags: np.ndarray) -> Tensor:
    return torch.tensor(flags / np.maximum(flags.sum(axis=1, keepdims=True), 1), dtype=torch.float32)


def equal_share(net: Network) -> float:
    """Of the budget, among the nodes that may transmit at once."""
    return 1 / net.limits.slots


class Features(nn.Module):
    """It knows who hears whom, which states each sensor reads, and each link's mean SNR at equal power.

    A node has the log of the variance or age that it serves, and its battery's level. A link has its SNR at
    equal power or, where there is no power, its chance of success.
    """

    serves: Tensor  # (transmitters, states) averages over the states that a node measures or hears of
    helpers: Tensor  # (sensors, relays) averages over the relays that a sensor's packet may pass
    columns: Tensor  # (links,) of the observation
    shown: Tensor  # (links, 1) true where the observation shows the link
    mean: Tensor  # (links, 1) the mean SNR or chance
    speaker: Tensor  # (sensors + listening links,) the transmitter at the start of each of the actor's units
    listener: Tensor  # (listening links,) the transmitter at the end of each

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        net, self.parts, columns = network(scenario), observation_columns(scenario), link_columns(scenario)
        self.sensors, self.transmitters, self.batteries = net.sensors, net.transmitters, net.limits.per_node
        self.uplinks = net.transmitters * max(net.channels, 1)
        self.chances = None if net.has_power else chance_range(scenario)
        self.fades_last = not net.fading.independent
        mean = net.fading.mean.copy()
        mean[np.isfinite(mean)] *= scenario.power_budget * equal_share(net) if net.has_power else 1
        register_constants(
            self,
            serves=_averaging(with_relays(net, measured(scenario))),
            helpers=_averaging(with_relays(net, np.eye(net.sensors, dtype=bool))[net.sensors :].T),
            columns=torch.tensor(np.maximum(columns, 0)),
            shown=torch.tensor(columns >= 0)[:, None],
            mean=torch.tensor(mean.clip(0, 1e9 if net.has_power else 1), dtype=torch.float32)[:, None],
            speaker=torch.tensor(np.concatenate([np.arange(net.sensors), net.speaker])),
            listener=torch.tensor(net.sensors + net.listener),
        )

    def _links(self, observation: Tensor) -> Tensor:
        """(links, 2, batch) each link's quality, on a logarithmic scale and on a bounded one."""
        seen = observation[self.columns]
        if self.chances:
            low, high = self.chances
            chance = torch.where(self.shown, low + (high - low) * (seen + 1) / 2, self.mean)
            return torch.stack([2 * torch.log(chance + 0.05) + 1, seen * self.shown], dim=1)
        snr = torch.where(self.shown, fade_root(seen).square().square() * self.mean, self.mean)
        log_snr = 0.7 * snr.clamp(1 / _MOST_SNR, _MOST_SNR).log()
        return torch.stack([log_snr, 1.5 * torch.tanh(log_snr - 0.7)], dim=1)

    def _nodes(self, observation: Tensor) -> Inputs:
        """All but the links, with a unit for each transmitter."""
        error = self.serves @ observation[: self.serves.shape[1]] - 1
        own, common = error[:, None], [error.mean(dim=0, keepdim=True), observation[self.parts["weather"]]]
        if len(level := observation[self.parts["levels"]]):
            levels = torch.stack([1.5 * level, torch.log(level + 1.1)], dim=1)
            common.append(levels.mean(dim=0))
            own = torch.cat([own, levels], dim=1) if self.batteries else own
        return Inputs(own, torch.cat(common))

    def _uplinks(self, links: Tensor) -> Tensor:
        """(transmitters, 2 * channels, batch) from what `_links` gives."""
        return links[: self.uplinks].reshape(self.transmitters, -1, links.shape[2])

    def for_critic(self, observation: Tensor) -> Inputs:
        """A unit for each sensor, which also sees the batteries of its relays.

        Fades that are drawn afresh tell nothing of later steps, and would only add noise to the values.
        """
        nodes, common = self._nodes(observation)
        own = [nodes[: self.sensors]]
        if self.batteries:
            own.append(torch.tensordot(self.helpers, nodes[self.sensors :, 1:], dims=1))
        if self.fades_last:
            own.append(self._uplinks(self._links(observation))[: self.sensors])
        return Inputs(torch.cat(own, dim=1), common)

    def for_actor(self, observation: Tensor) -> Inputs:
        """A unit for each sensor, and one for each listening link, which also sees the nodes at its ends."""
        (nodes, common), links = self._nodes(observation), self._links(observation)
        nodes = torch.cat([nodes, self._uplinks(links)], dim=1)
        if not len(self.listener):
            return Inputs(nodes, common)
        heard = torch.cat([nodes[self.listener], links[self.uplinks :]], dim=1)
        heard = torch.cat([heard.new_zeros(self.sensors, *heard.shape[1:]), heard])
        return Inputs(torch.cat([nodes[self.speaker], heard], dim=1), common)
