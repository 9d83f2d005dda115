"""An SB3 policy with the decision's true distribution, written into the flat action.

Each relay's operation is categorical, the split of power is Dirichlet, and the spend level is Beta.
"""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn
from torch.distributions import Categorical, Dirichlet

from agents.learners.hybrid_networks import DenseNetwork, Layout, SharedNetwork


class JointDistribution:
    """From a row of operation logits, power logits and, with a bank, a spend logit."""

    def __init__(self, outputs: Tensor, log_concentration: Tensor, slots: Tensor, transmitters: int) -> None:
        """`slots` is (relays, most operations), true where the relay has that operation."""
        self.slots, self.scores, self.transmitters = slots, int(slots.sum()), transmitters
        if self.scores:
            self.operations = Categorical(logits=self._by_relay(outputs), validate_args=False)
        power, spend = outputs[:, self.scores :].tensor_split([transmitters], dim=1)
        # The spend level is a split in two, spent and kept.
        logits = [power] + [torch.cat([spend, -spend], dim=1)] * spend.shape[1]
        self.modes = [part.softmax(dim=1) for part in logits]
        # Concentrations above 1 put the mode at the softmax, and keep the density finite at the edges.
        self.splits = [
            Dirichlet(1 + k * mode, validate_args=False)
            for k, mode in zip(log_concentration.exp(), self.modes, strict=False)
        ]

    def _by_relay(self, row: Tensor) -> Tensor:
        if self.slots.numel() == self.scores:
            return row[:, : self.scores].reshape(len(row), *self.slots.shape)
        table = row.new_full((len(row), *self.slots.shape), -1e9)
        table[:, self.slots] = row[:, : self.scores]
        return table

    def get_actions(self, deterministic: bool = False) -> Tensor:
        power, *spend = self.modes if deterministic else [split.sample() for split in self.splits]
        parts = [power.sqrt(), *(split[:, :1] for split in spend)]
        if self.scores:
            chosen = self.operations.logits.argmax(dim=2) if deterministic else self.operations.sample()
            parts.insert(0, nn.functional.one_hot(chosen, self.slots.shape[1])[:, self.slots].float())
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


class HybridPolicy(ActorCriticPolicy):
    def __init__(self, *args: Any, layout: Layout, share_weights: bool = False, **kwargs: Any) -> None:
        self.layout, self.share_weights = layout, share_weights
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        counts = torch.tensor(self.layout.operation_counts, dtype=torch.long)
        self.slots = torch.arange(max(self.layout.operation_counts, default=1)) < counts[:, None]
        network: Any = SharedNetwork if self.share_weights else DenseNetwork
        self.mlp_extractor, self.value_net = network(self.layout, self.net_arch), nn.Identity()  # type: ignore[assignment]
        self.log_concentration = nn.Parameter(torch.tensor([3.0 * self.layout.transmitters, 8.0]).log())
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        return JointDistribution(latent_pi, self.log_concentration, self.slots, self.layout.transmitters)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {
            "layout": self.layout,
            "share_weights": self.share_weights,
        }
