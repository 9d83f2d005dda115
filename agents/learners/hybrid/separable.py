"""The network of hybrid-ppo for nodes that compete for slots, each with plants of its own to look after."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from agents.learners.hybrid.layout import PolicyLayout, error_size
from agents.learners.hybrid.networks import ActorAndCritic
from agents.learners.layers import register_constants
from relay_gym import InputError
from relay_gym.spaces.observation import fade_root

_MOST_LOG_VARIANCE = 12.0  # past it the critic stops growing, and stays well within single precision
_SLOT_SCALE = 4.0  # logits must part by ten or so before the scheduled set is sure


class EachNode(nn.Module):
    """A layer for each node, then one that all share, and a linear head that is partly each node's own.

    It maps (nodes, inputs, batch) to (nodes, outputs, batch).
    """

    def __init__(self, nodes: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(width, inputs) / inputs**0.5)
        self.own_first = nn.Parameter(torch.zeros(nodes, width, inputs))
        self.second = nn.Parameter(torch.randn(width, width) / width**0.5)
        self.head = nn.Parameter(0.01 * torch.randn(outputs, width))
        self.own_head = nn.Parameter(torch.zeros(nodes, outputs, width))
        self.direct = nn.Parameter(torch.zeros(nodes, outputs, inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = relu((self.first + self.own_first) @ inputs, inplace=True)
        hidden = relu(self.second.expand(len(inputs), -1, -1) @ hidden, inplace=True)
        return (self.head + self.own_head) @ hidden + self.direct @ inputs


class SeparableNetwork(ActorAndCritic):
    """A node's logits for a slot and for power come from what concerns it, and the critic sums over nodes.

    A node reads the variance of the states that it serves, its level, its fade and the weather. Each
    listening link scores itself from its own fade and its sensor's, and adds to both its ends' logits.
    A node's term in the critic is linear in a large variance, as the true value is.
    """

    serves: Tensor  # (transmitters, states) averages over the states that a node measures or hears
    partners: Tensor  # (transmitters, transmitters) averages over a sensor's relays, or a relay's sensors
    to_links: Tensor  # (links, links that fade)
    perfect: Tensor  # (links, 1)
    ends: Tensor  # (2, listening links) the sensor and the relay, as transmitters
    to_ends: Tensor  # (2, transmitters, listening links)
    to_operations: Tensor  # (2, operations, listening links) those that forward it, and those that XOR it

    def __init__(self, layout: PolicyLayout, hidden: Sequence[int]) -> None:
        super().__init__()
        if not hidden:
            raise InputError("separable needs a width in net_arch, such as [16]")
        self.layout, nodes, width = layout, layout.transmitters, hidden[0]
        perfect = np.isinf(layout.mean_gain)
        self.gains = slice(layout.covariance_features, layout.covariance_features + int((~perfect).sum()))
        self.levels = slice(self.gains.stop + 1, self.gains.stop + 1 + nodes * layout.batteries)
        pairs = [(i, layout.sensors + r) for r, heard in enumerate(layout.heard) for i in heard]
        ends = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
        to_ends = torch.eye(nodes)[ends].mT
        linked = to_ends[0] @ to_ends[1].T
        register_constants(
            self,
            serves=layout.served_states(),
            partners=(linked + linked.T) / (linked + linked.T).sum(dim=1, keepdim=True).clamp_min(1),
            to_links=torch.eye(len(perfect))[:, np.flatnonzero(~perfect)],
            perfect=torch.tensor(perfect, dtype=torch.float32)[:, None],
            ends=ends,
            to_ends=to_ends,
            to_operations=layout.operation_links(),
        )
        own, common = 2 + 3 * layout.batteries, 2 + layout.features - self.levels.stop
        self.actor = EachNode(nodes, own + common, width, 2)
        self.critic = EachNode(nodes, own + common, width, 2)
        self.link = nn.Parameter(torch.zeros(len(pairs), 4, 2 * own + 2))
        self.bank = nn.Linear(common, 1) if layout.spends and not layout.batteries else None

    def _inputs(self, observation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each node's own features, those that are common to all, and the listening links' fades."""
        columns = observation.T.contiguous()
        fades = 2 * (self.to_links @ fade_root(columns[self.gains]) + self.perfect + 0.1).log()
        variance = self.serves @ columns[: self.layout.states] - 1.5
        own = [variance, 2 * fades[: len(variance)]]
        if self.layout.batteries:
            level = columns[self.levels]
            own += [2 * level, (level + 1.1).log(), self.partners @ level]
        common = [
            torch.ones_like(variance[:1]),
            variance.mean(dim=0, keepdim=True),
            columns[self.levels.stop :],
        ]
        return torch.stack(own, dim=1), torch.cat(common), fades[len(variance) :]

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        own, common, heard = self._inputs(observation)
        inputs = torch.cat([own, common.expand(len(own), -1, -1)], dim=1)
        amount, slot = self.actor(inputs).unbind(dim=1)
        links = torch.cat([*own[self.ends], heard[:, None], torch.ones_like(heard[:, None])], dim=1)
        to_slots, scores = (self.link @ links).transpose(0, 1).tensor_split(2)
        parts = {
            "scores": 3 * (self.to_operations @ scores).sum(dim=0),
            "power": amount,
            "spend": amount if self.bank is None else self.bank(common.T).T,
            "slot": _SLOT_SCALE * slot + (self.to_ends @ relu(to_slots + 0.1)).sum(dim=0),
        }
        logits = torch.cat([parts[name] for name, size in self.layout.logits.items() if size]).T

        slope, rest = self.critic(inputs).unbind(dim=1)
        variance = self.serves @ observation[:, : self.layout.states].clamp_max(_MOST_LOG_VARIANCE).exp().T
        value = (rest + 0.1 * slope * variance).sum(dim=0)[:, None]
        return logits, value / error_size(observation, self.layout.states)
