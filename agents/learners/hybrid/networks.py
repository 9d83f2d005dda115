"""The networks of hybrid-ppo: observations in; a row of logits and a value out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from agents.learners.hybrid.layout import PolicyLayout
from agents.learners.layers import perceptron, register_constants
from relay_gym import InputError
from relay_gym.spaces.observation import fade_root


class DenseNetwork(nn.Module):
    def __init__(self, layout: PolicyLayout, hidden: Sequence[int]) -> None:
        super().__init__()
        outputs = sum(layout.logits.values())
        self.actor, self.critic = (
            perceptron(layout.features, hidden, outputs, 0.01),
            perceptron(layout.features, hidden, 1),
        )

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return self.actor(observation), self.critic(observation)

    def forward_actor(self, observation: Tensor) -> Tensor:
        return self.actor(observation)

    def forward_critic(self, observation: Tensor) -> Tensor:
        return self.critic(observation)


class OwnState(nn.Module):
    """What tells nodes apart when they compete for slots or live on batteries, as (nodes, batch, width).

    That is the uncertainty of what a node measures or hears, its own level, the weather, and who it is.
    """

    to_nodes: Tensor  # (transmitters, states) averages over the states that a node serves

    def __init__(self, layout: PolicyLayout, width: int, budget_column: int) -> None:
        super().__init__()
        register_constants(self, to_nodes=layout.served_states())
        self.levels = slice(budget_column + 1, budget_column + 1 + layout.transmitters * layout.batteries)
        self.own = nn.Linear(1 + layout.batteries, width, bias=False)
        self.common = nn.Linear(1 + layout.features - self.levels.stop, width, bias=False)
        self.identity = nn.Parameter(0.1 * torch.randn(layout.transmitters, 1, width))

    def forward(self, observation: Tensor) -> Tensor:
        uncertainty = self.to_nodes @ observation[:, : self.to_nodes.shape[1]].T
        levels = [observation[:, self.levels].T] * (self.levels.stop > self.levels.start)
        common = torch.cat([uncertainty.mean(dim=0)[:, None], observation[:, self.levels.stop :]], dim=1)
        return self.own(torch.stack([uncertainty, *levels], dim=2)) + self.common(common) + self.identity


class ActorAndCritic(nn.Module):
    """A network whose `forward` gives the logits and the value together. SB3 also asks for each alone."""

    def forward_actor(self, observation: Tensor) -> Tensor:
        return self(observation)[0]

    def forward_critic(self, observation: Tensor) -> Tensor:
        return self(observation)[1]


class SharedNetwork(ActorAndCritic):
    """One small network for all sensors, one for all relays and one for all listening links.

    Links read their two ends, nodes sum their links, and an operation is scored from the links that
    it uses. So whatever one node teaches, all learn. Tensors are (nodes, batch, width), which makes
    each sum over neighbours one matrix product.
    """

    mean_root: Tensor  # (links, 1) the fourth root of each mean gain in training
    perfect: Tensor  # (links, 1)
    to_links: Tensor  # (links, links that fade)
    to_sensors: Tensor  # (sensors, listening links)
    to_relays: Tensor  # (relays, listening links)
    to_operations: Tensor  # (2, operations, listening links) those that forward it, and those that XOR it

    def __init__(self, layout: PolicyLayout, hidden: Sequence[int]) -> None:
        super().__init__()
        if not hidden:
            raise InputError("share_weights needs a width in net_arch, such as [24]")
        self.layout, width = layout, hidden[0]
        mean = np.array(layout.mean_gain)
        fading = np.flatnonzero(np.isfinite(mean))
        self.gain_columns = slice(layout.covariance_features, layout.covariance_features + len(fading))
        self.register_buffer(
            "mean_root", torch.tensor(np.minimum(mean, 1e4) ** 0.25, dtype=torch.float32)[:, None]
        )
        speaker = [i for heard in layout.heard for i in heard]
        listener = [r for r, heard in enumerate(layout.heard) for _ in heard]
        register_constants(
            self,
            perfect=torch.tensor(np.isinf(mean), dtype=torch.float32)[:, None],
            to_links=torch.eye(len(mean))[:, fading],
            to_sensors=torch.eye(layout.sensors)[:, speaker],
            to_relays=torch.eye(len(layout.heard))[:, listener],
            to_operations=layout.operation_links(),
        )

        others = layout.features - len(fading)
        self.context = perceptron(others, [], layout.transmitters, 0.1)  # how much each node matters now
        self.sensor_in, self.relay_in, self.link_in = (
            nn.Linear(3, width),
            nn.Linear(3, width),
            nn.Linear(2, width),
        )
        self.from_sensor, self.from_relay, self.from_update = (
            nn.Linear(width, width, bias=False) for _ in range(3)
        )
        self.sensor_update, self.relay_update = nn.Linear(2 * width, width), nn.Linear(2 * width, width)
        self.link_out = perceptron(width, [], 2, 0.1)
        # Each node has an output for every part of the logits that has one for each, and one for the value.
        self.per_node = ["spend" if layout.batteries else "power"] + ["slot"] * bool(layout.slots)
        self.sensor_out, self.relay_out = (
            perceptron(width, [], len(self.per_node) + 1, 0.1) for _ in range(2)
        )
        self.whole = perceptron(others, [2 * width], 1 + (0 if layout.batteries else layout.spends))
        plans = layout.slots or layout.batteries
        self.own_state = OwnState(layout, width, self.gain_columns.stop) if plans else None

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        sensors, transmitters, columns = self.layout.sensors, self.layout.transmitters, self.gain_columns
        rest = torch.cat([observation[:, : columns.start], observation[:, columns.stop :]], dim=1)
        fades = self.to_links @ fade_root(observation[:, columns].T) + self.perfect
        root = fades * self.mean_root  # gain^(1/4)
        gain = torch.stack([2 * root.clamp_max(3) - 2, 2 * (root + 0.05).log()], dim=2)
        nodes = torch.cat([gain[:transmitters], self.context(rest).T[..., None]], dim=2)
        nodes = torch.cat([self.sensor_in(nodes[:sensors]), self.relay_in(nodes[sensors:])])
        if self.own_state is not None:
            nodes = nodes + self.own_state(observation)
        sensor, relay = relu(nodes).tensor_split([sensors])
        link = self.link_in(gain[transmitters:]) + _mix(self.to_sensors.T, self.from_sensor(sensor))
        link = relu(link + _mix(self.to_relays.T, self.from_relay(relay)))
        sensor = relu(self.sensor_update(torch.cat([sensor, _mix(self.to_sensors, link)], dim=2)))
        relay = relu(self.relay_update(torch.cat([relay, _mix(self.to_relays, link)], dim=2)))
        alone, together = self.link_out(
            relu(link + _mix(self.to_sensors.T, self.from_update(sensor)))
        ).unbind(dim=2)
        scores = 3 * (self.to_operations[0] @ alone + self.to_operations[1] @ together)
        *own, terms = torch.cat([self.sensor_out(sensor), self.relay_out(relay)]).unbind(dim=2)
        whole = self.whole(rest)
        value = whole[:, :1] + terms.sum(dim=0)[:, None] / transmitters**0.5
        parts = {"scores": scores, "spend": whole[:, 1:].T} | dict(zip(self.per_node, own, strict=True))
        return torch.cat([parts[name].T for name in self.layout.logits if name in parts], dim=1), value


def _mix(matrix: Tensor, nodes: Tensor) -> Tensor:
    return (matrix @ nodes.flatten(1)).view(len(matrix), *nodes.shape[1:])
