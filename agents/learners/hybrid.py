"""An SB3 policy with the decision's true distribution, written into the flat action.

Each relay's operation is categorical, the split of power is Dirichlet, and the spend level is Beta.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn
from torch.distributions import Categorical, Dirichlet

from agents.learners.hybrid_networks import DenseNetwork, Layout, SharedNetwork, register_constants
from relay_gym.errors import InputError


class JointDistribution:
    """From a row of operation logits, power logits and, with a bank, a spend logit."""

    def __init__(
        self,
        outputs: Tensor,
        log_concentration: Tensor,
        slots: Tensor,
        transmitters: int,
        scores: int | None = None,
    ) -> None:
        """`slots` is (relays, most operations), true where the relay has that operation.

        `scores` counts those; give it to spare reading `slots` back from its device.
        """
        self.slots, self.transmitters = slots, transmitters
        self.scores = int(slots.sum()) if scores is None else scores
        # Where each score stands in the flattened table of slots.
        self.places = (~slots).flatten().argsort(stable=True)[: self.scores]
        if self.scores:
            self.operations = Categorical(logits=self._by_relay(outputs), validate_args=False)
        power, spend = outputs[:, self.scores :].tensor_split([transmitters], dim=1)
        # The spend level is a split in two, spent and kept. It starts thrifty: an agent that begins
        # with an empty bank never sees what a full one is worth.
        logits = [power] + [torch.cat([spend - 1, 1 - spend], dim=1)] * spend.shape[1]
        self.modes = [part.softmax(dim=1) for part in logits]
        # Concentrations above 1 put the mode at the softmax, and keep the density finite at the edges.
        self.splits = [
            Dirichlet(1 + k * mode, validate_args=False)
            for k, mode in zip(log_concentration.exp(), self.modes, strict=False)
        ]

    def _by_relay(self, row: Tensor) -> Tensor:
        if self.slots.numel() == self.scores:
            return row[:, : self.scores].reshape(len(row), *self.slots.shape)
        table = row.new_full((len(row), self.slots.numel()), -1e9)
        table[:, self.places] = row[:, : self.scores]
        return table.view(len(row), *self.slots.shape)

    def get_actions(self, deterministic: bool = False) -> Tensor:
        if deterministic:
            # A bank drains at the mean rate of spending, so that is the one that training has tuned.
            power, spend = self.modes[0], [split.mean for split in self.splits[1:]]
        else:
            power, *spend = (split.sample() for split in self.splits)
        parts = [power.sqrt(), *(split[:, :1] for split in spend)]
        if self.scores:
            chosen = self.operations.logits.argmax(dim=2) if deterministic else self.operations.sample()
            table = nn.functional.one_hot(chosen, self.slots.shape[1])
            parts.insert(0, table.flatten(1)[:, self.places].to(power))
        return 2 * torch.cat(parts, dim=1) - 1

    def log_prob(self, actions: Tensor) -> Tensor:
        amplitude, spend = ((actions[:, self.scores :] + 1) / 2).tensor_split([self.transmitters], dim=1)
        values = [amplitude.square(), torch.cat([spend, 1 - spend], dim=1)]
        parts = [
            split.log_prob(value.clamp_min(1e-9)) for split, value in zip(self.splits, values, strict=False)
        ]
        if self.scores:
            parts.append(self.operations.log_prob(self._by_relay(actions).argmax(dim=2)).sum(dim=1))
        return torch.stack(parts).sum(dim=0)

    def entropy(self) -> Tensor:
        """Of the operations alone: a bonus on the powers' entropy would pull them towards equal shares."""
        return (
            self.operations.entropy().sum(dim=1)
            if self.scores
            else self.modes[0].new_zeros(len(self.modes[0]))
        )


def error_size(observation: Tensor, states: int) -> Tensor:
    """About 1 while P is near Q, and in proportion to P beyond; shaped (..., 1)."""
    return 0.8 + 0.2 * observation[..., :states].exp().mean(dim=-1, keepdim=True)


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

    `max_concentration` keeps the split of power and the spend level from narrowing any further. Power
    control is not convex, and a policy that narrows early stays at the nearest local optimum.
    """

    slots: Tensor
    log_limits: Tensor

    def __init__(
        self,
        *args: Any,
        layout: Layout,
        share_weights: bool = False,
        max_concentration: Sequence[float] = (np.inf, np.inf),
        **kwargs: Any,
    ) -> None:
        self.max_concentration = _checked_limits(max_concentration)
        self.layout, self.share_weights = Layout(*layout), share_weights  # SB3 loads it as a list
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        counts = torch.tensor(self.layout.operation_counts, dtype=torch.long)
        slots = torch.arange(max(self.layout.operation_counts, default=1)) < counts[:, None]
        register_constants(self, slots=slots, log_limits=torch.tensor(self.max_concentration).log())
        network: Any = SharedNetwork if self.share_weights else DenseNetwork
        self.mlp_extractor, self.value_net = network(self.layout, self.net_arch), nn.Identity()  # type: ignore[assignment]
        self.log_concentration = nn.Parameter(torch.tensor([3.0 * self.layout.transmitters, 20.0]).log())
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        actions, values, log_prob = super().forward(obs, deterministic)
        return actions, values * error_size(obs, self.layout.states), log_prob

    def predict_values(self, obs: Any) -> Tensor:
        return super().predict_values(obs) * error_size(obs, self.layout.states)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        log_concentration, layout = self.log_concentration.minimum(self.log_limits), self.layout
        scores = sum(layout.operation_counts)
        return JointDistribution(latent_pi, log_concentration, self.slots, layout.transmitters, scores)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {
            "layout": self.layout,
            "share_weights": self.share_weights,
            "max_concentration": self.max_concentration,
        }
