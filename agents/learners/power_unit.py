"""Agents that act alike in any unit of power.

Only gain times power matters, but the observation holds ln(1 + budget) / 2, which has a unit. A run has
one budget, so that entry teaches nothing, and it is hidden from a new network. A network that did see it
is shown the budget in the unit that it was trained in.
"""

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor

from relay_gym import Scenario
from relay_gym.model.network import network
from relay_gym.spaces.observation import observation_columns


def budget_column(scenario: Scenario) -> int:
    return observation_columns(scenario)["budget"].start


class HiddenBudget(BaseFeaturesExtractor):
    """The observation with 0 for the budget. It is part of the policy, so SB3's own checkpoint has it too."""

    shown: Tensor

    def __init__(self, observation_space: spaces.Box, column: int) -> None:
        super().__init__(observation_space, observation_space.shape[0])
        self.register_buffer("shown", (torch.arange(self.features_dim) != column).float(), persistent=False)

    def forward(self, observation: Tensor) -> Tensor:
        return observation * self.shown


def power_ratio(scenario: Scenario, trained_on: Scenario) -> float:
    """The power in `trained_on` that is worth a power of 1 in `scenario`, which has the same shape.

    It is the median ratio of the links' mean gains, so a change to a few links is no change of unit.
    Where no link has a gain to compare, the budgets stand in.
    """
    if not scenario.has_power:
        return 1.0
    gain, trained_gain = network(scenario).fading.mean, network(trained_on).fading.mean
    usable = np.isfinite(gain) & (gain > 0) & (trained_gain > 0)
    if usable.any():
        return float(np.median(gain[usable] / trained_gain[usable]))
    return trained_on.power_budget / scenario.power_budget if scenario.power_budget else 1.0


def equal_power_snr(scenario: Scenario) -> np.ndarray:
    """Each link's mean gain times an equal share of the budget; inf for a perfect link."""
    net = network(scenario)
    snr = net.fading.mean.copy()
    snr[np.isfinite(snr)] *= scenario.power_budget / net.transmitters
    return snr
