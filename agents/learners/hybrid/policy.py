"""An SB3 policy with the decision's true distribution, written into the flat action."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.learners.hybrid.distribution import JointDistribution
from agents.learners.hybrid.layout import PolicyLayout, error_size
from agents.learners.hybrid.networks import DenseNetwork, SharedNetwork
from agents.learners.hybrid.separable import SeparableNetwork
from agents.learners.layers import register_constants
from relay_gym import InputError


class RelativeBuffer(RolloutBuffer):
    """Hands PPO its advantages and value targets in units of `error_size`.

    Both grow with P, so on an unstable plant a few bad steps would drown all the others. Weighting
    states differently leaves each state's best action, and its value, as they are.
    """

    def __init__(self, *args: Any, states: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.states = states

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        size = error_size(torch.from_numpy(self.observations), self.states)[..., 0].numpy()
        for table in (self.advantages, self.returns, self.values):
            table /= size


def _checked_limits(limits: Any) -> tuple[float, float]:
    match limits:
        case [int() | float() as power, int() | float() as spend] if power > 0 and spend > 0:
            return float(power), float(spend)
    raise InputError(f"max_concentration must be two positive numbers, for power and spend, not {limits!r}")


class HybridPolicy(ActorCriticPolicy):
    """Its critic works in units of `error_size`, so it trains with a `RelativeBuffer`.

    `max_concentration` keeps the split of power and the spend levels from narrowing any further. Power
    control is not convex, and a policy that narrows early stays at the nearest local optimum.
    """

    offered: Tensor  # (relays, most operations) true where the relay has that operation
    log_limits: Tensor

    def __init__(
        self,
        *args: Any,
        layout: PolicyLayout,
        share_weights: bool = False,
        separable: bool = False,
        max_concentration: Sequence[float] = (np.inf, np.inf),
        **kwargs: Any,
    ) -> None:
        self.max_concentration = _checked_limits(max_concentration)
        self.layout, self.share_weights = PolicyLayout(*layout), share_weights  # SB3 loads it as a list
        self.separable = separable
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        counts = torch.tensor(self.layout.operation_counts, dtype=torch.long)
        offered = torch.arange(max(self.layout.operation_counts, default=1)) < counts[:, None]
        register_constants(self, offered=offered, log_limits=torch.tensor(self.max_concentration).log())
        network: Any = DenseNetwork
        if self.share_weights:
            network = SeparableNetwork if self.separable else SharedNetwork
        self.mlp_extractor, self.value_net = network(self.layout, self.net_arch), nn.Identity()  # type: ignore[assignment]
        sharing = self.layout.slots or self.layout.transmitters
        self.log_concentration = nn.Parameter(torch.tensor([3.0 * sharing, 20.0]).log())
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        actions, values, log_prob = super().forward(obs, deterministic)
        return actions, values * error_size(obs, self.layout.states), log_prob

    def predict_values(self, obs: Any) -> Tensor:
        return super().predict_values(obs) * error_size(obs, self.layout.states)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        log_concentration = self.log_concentration.minimum(self.log_limits)
        return JointDistribution(latent_pi, log_concentration, self.offered, self.layout)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {
            "layout": self.layout,
            "share_weights": self.share_weights,
            "separable": self.separable,
            "max_concentration": self.max_concentration,
        }
