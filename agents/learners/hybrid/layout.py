"""Where things stand in the observation and the action, as the networks of hybrid-ppo need to know."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.learners.power_unit import equal_power_snr
from relay_gym import Scenario, UnsupportedError
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import covariance_features, observation_size, shows_every_link


class PolicyLayout(NamedTuple):
    """Where things stand in the observation and the action. It holds none of the plant's numbers.

    Checkpoints store it by position, so a new field goes last and has a default.
    """

    states: int
    features: int
    covariance_features: int
    sensors: int
    heard: list[list[int]]
    mean_gain: list[float]  # in link order, with an equal share of the budget as the unit of power
    spends: int  # spend levels in the action
    slots: int = 0  # 0 where nodes need none
    batteries: bool = False  # whether each node has its own store
    reads: Sequence[Sequence[int]] = ()  # the states that each sensor measures

    @property
    def transmitters(self) -> int:
        return self.sensors + len(self.heard)

    @property
    def operation_counts(self) -> list[int]:
        return [2 ** len(heard) - 1 for heard in self.heard]

    @property
    def logits(self) -> dict[str, int]:
        """The parts of a network's output, in order, and their sizes."""
        return {
            "scores": sum(self.operation_counts),
            "power": 0 if self.batteries else self.transmitters,
            "spend": int(self.spends),
            "slot": self.transmitters if self.slots else 0,
        }

    def served_states(self) -> Tensor:
        """(transmitters, states) averages over the states that each node measures or hears."""
        serves = torch.zeros(self.transmitters, self.states)
        for node, sensors in enumerate([[i] for i in range(self.sensors)] + self.heard):
            serves[node, [state for i in sensors for state in self.reads[i]]] = 1
        return serves / serves.sum(dim=1, keepdim=True).clamp_min(1)

    def operation_links(self) -> Tensor:
        """(2, operations, listening links) 1 where an operation forwards a link, and where it XORs it."""
        blocks = [
            (torch.arange(1, 2 ** len(heard))[:, None] >> torch.arange(len(heard)) & 1).float()
            for heard in self.heard
        ]
        uses = torch.block_diag(*blocks) if blocks else torch.zeros(0, 0)
        is_xor = uses.sum(dim=1, keepdim=True) > 1
        return torch.stack([uses * ~is_xor, uses * is_xor])


def layout_of(scenario: Scenario) -> PolicyLayout:
    net = network(scenario)
    if not (shows_every_link(scenario) and relaying_of(net).one_hop_xor):
        raise UnsupportedError(
            "hybrid-ppo with branches=1, with a setting that implies it, or on your own environment, serves "
            "only one [process] whose measurements are sent with power, and forwarded or XORed over one hop; "
            "use its default settings with --scenario, or use ppo"
        )
    spend = ActionCodec(scenario, "flat").columns.get("spend", slice(0, 0))
    return PolicyLayout(
        net.states,
        observation_size(scenario),
        covariance_features(scenario),
        net.sensors,
        net.heard,
        equal_power_snr(scenario).tolist(),
        spends=spend.stop - spend.start,
        slots=net.limits.slots if net.limits.slotted else 0,
        batteries=net.limits.per_node,
        reads=[np.flatnonzero(sensor.rows.any(axis=0)).tolist() for sensor in scenario.sensors],
    )


def error_size(observation: Tensor, states: int) -> Tensor:
    """About 1 while P is near Q, and in proportion to P beyond; shaped (..., 1)."""
    return 0.8 + 0.2 * observation[..., :states].exp().mean(dim=-1, keepdim=True)
