"""DQN for networks with too many configurations to list.

The value of a choice is a sum: a term for each relay's operation, and one for each node that holds a
slot. Its maximum is then each relay's best operation, and the best nodes. A sum cannot say that a relay is
worth a slot only together with the sensors that it hears, which is the price of not listing the choices.

With channels there is a term for each link that is used, and the maximum is a linear assignment.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from scipy.optimize import linear_sum_assignment
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn


class AdditivePolicy(DQNPolicy):
    """For a MultiDiscrete action of `relays` operations, and then the node in each slot."""

    def __init__(
        self, observation_space: Any, action_space: Any, *args: Any, relays: int, **kwargs: Any
    ) -> None:
        counts = action_space.nvec.tolist()
        self.relays, self.slots = relays, len(counts) - relays
        self.term_counts = counts[: relays + 1]  # all slots share one term for each node
        super().__init__(observation_space, action_space, *args, **kwargs)

    def make_q_net(self) -> QNetwork:
        extractor, terms = self.make_features_extractor(), spaces.Discrete(sum(self.term_counts))
        return QNetwork(
            self.observation_space,
            terms,
            extractor,
            extractor.features_dim,
            self.net_arch,
            self.activation_fn,
        ).to(self.device)

    def best(self, terms: Tensor) -> Tensor:
        """The (batch, choices) actions of the highest value, from a Q network's (batch, terms) output."""
        parts = terms.split(self.term_counts, dim=1)
        wanted = [1] * self.relays + [self.slots]
        return torch.cat(
            [part.topk(count).indices for part, count in zip(parts, wanted, strict=False)], dim=1
        )

    def value(self, terms: Tensor, actions: Tensor) -> Tensor:
        """(batch, 1). A node that is named for two slots counts once, as it transmits once."""
        parts, chosen = (
            terms.split(self.term_counts, dim=1),
            actions.long().tensor_split(list(range(1, self.relays + 1)), dim=1),
        )
        taken = [
            torch.zeros_like(part).scatter(1, own, 1.0) for part, own in zip(parts, chosen, strict=False)
        ]
        return (terms * torch.cat(taken, dim=1)).sum(dim=1, keepdim=True)

    def _predict(self, obs: Any, deterministic: bool = True) -> Tensor:
        return self.best(self.q_net(obs))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"relays": self.relays}


class AssignmentPolicy(AdditivePolicy):
    """For the MultiDiscrete action of channels, in which each channel chooses a sensor, or the reverse."""

    def __init__(self, observation_space: Any, action_space: Any, *args: Any, **kwargs: Any) -> None:
        kwargs["relays"] = len(action_space.nvec)  # as a relay does, each chooser has terms of its own
        super().__init__(observation_space, action_space, *args, **kwargs)

    def best(self, terms: Tensor) -> Tensor:
        tables = terms.detach().cpu().numpy().reshape(len(terms), len(self.term_counts), -1)
        chosen = np.array([linear_sum_assignment(table, maximize=True)[1] for table in tables])
        return torch.as_tensor(chosen, device=terms.device)

    def value(self, terms: Tensor, actions: Tensor) -> Tensor:
        """(batch, 1). As in the environment, a choice that is taken gives way to the next that is free."""
        options = self.term_counts[0]
        steps = (torch.arange(options, device=terms.device) - actions.long()[..., None]) % options
        taken, chosen = torch.zeros_like(steps[:, 0]), []
        for ahead in steps.unbind(dim=1):
            chosen.append((ahead + taken).argmin(dim=1, keepdim=True))
            taken = taken.scatter(1, chosen[-1], options)
        return terms.unflatten(1, (-1, options)).gather(2, torch.stack(chosen, dim=1)).sum(dim=1)


class AdditiveDQN(DQN):
    """DQN's exploration, replay and target network, around an `AdditivePolicy`."""

    policy: AdditivePolicy

    def __init__(self, policy: Any, env: Any, _init_setup_model: bool = True, **kwargs: Any) -> None:
        # DQN refuses any environment but a Discrete one, so it gets this one afterwards.
        super().__init__(policy, None, _init_setup_model=False, **kwargs)  # type: ignore[arg-type]
        if env is not None:
            self.observation_space, self.action_space = env.observation_space, env.action_space
            self.n_envs = env.num_envs
            self.set_env(env)
        if _init_setup_model:
            self._setup_model()

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        policy, optimizer = self.policy, self.policy.optimizer
        policy.set_training_mode(True)
        self._update_learning_rate(optimizer)
        for _ in range(gradient_steps):
            batch: Any = self.replay_buffer.sample(batch_size)  # type: ignore[union-attr]
            with torch.no_grad():
                # The trained network chooses and the target network values (double Q-learning), since
                # every term would add its own upward bias to a plain maximum.
                after = batch.next_observations
                ahead = policy.value(self.q_net_target(after), policy.best(self.q_net(after)))
                discount = self.gamma if batch.discounts is None else batch.discounts
                target = batch.rewards + discount * (1 - batch.dones) * ahead
            loss = nn.functional.smooth_l1_loss(
                policy.value(self.q_net(batch.observations), batch.actions), target
            )
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
            optimizer.step()
            self.logger.record_mean("train/loss", loss.item())
