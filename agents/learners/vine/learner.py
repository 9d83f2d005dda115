"""Proximal policy optimisation on the rollouts of vine sampling.

The picks and the powers each have a clipped objective, E min(ratio A, clip(ratio) A), with the advantage A
of their own. The log powers are normal around the actor's, with a spread that narrows as training goes on.
The critic fits each sensor's value, and with the weight `sum_coef` also their sum.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor

from agents.learners.base import Schedule, TorchLearner, check_fraction, check_keys
from agents.learners.devices import CPU
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from agents.learners.vine.agent import VineAgent
from agents.learners.vine.networks import Actor, Critic
from agents.learners.vine.options import log_probability
from agents.learners.vine.rollout import Choices, Rollout, Vines, error_size
from relay_gym import InputError, Policy, Scenario
from relay_gym.errors import check_count
from relay_gym.model.network import network
from relay_gym.spaces.observation import observation_size

_COUNTS = ("branches", "n_envs", "n_steps", "batch_size", "n_epochs")
_FRACTIONS = ("gamma", "gae_lambda", "sum_coef")
_OTHER_KEYS = ("learning_rate", "clip_range", "ent_coef", "power_std", "net_arch", "reward")
_ADAM_BETAS = (0.9, 0.99)
_MOST_LOG_RATIO = 5.0
# A larger gamma is reached gradually, as far-sighted values of a poor policy would mislead for long.
_FIRST_GAMMA = 0.9
# The entropy is relative to a prior in which each node that is on costs so many nats. Without it, picking
# a node and giving it no power comes to stand for silence, and that node's real use is never learnt.
_NODE_COST = 2.0


def _widths(net_arch: Any, part: str) -> Sequence[int]:
    """Of the actor, "pi", or of the critic, "vf", as SB3 names them."""
    if not (widths := net_arch.get(part) if isinstance(net_arch, Mapping) else net_arch):
        raise InputError(
            f"net_arch needs widths, such as [32,32] or {{pi=[32,32],vf=[16]}}, not {net_arch!r}"
        )
    return widths


def _checked_std(power_std: Any) -> tuple[float, float]:
    match power_std:
        case [int() | float() as first, int() | float() as last] if (
            0 < first < math.inf and 0 < last < math.inf
        ):
            return first, last
    raise InputError(f"power_std must be two positive numbers, for the start and the end, not {power_std!r}")


def _clipped(log_ratio: Tensor, advantage: Tensor, clip: float) -> Tensor:
    ratio = log_ratio.clamp_max(_MOST_LOG_RATIO).exp()
    return torch.minimum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()


class VineLearner(TorchLearner):
    """`n_envs` and `batch_size` count copies and steps, and so every branch."""

    network: Actor

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        given, net = settings.hyperparams, network(scenario)
        check_keys(settings.algo, given, {*_COUNTS, *_FRACTIONS, *_OTHER_KEYS})
        self.branches, n_envs, self.n_steps, batch_size, self.n_epochs = (
            check_count(given[key], key) for key in _COUNTS
        )
        if self.branches % 2 or self.branches < 4:
            raise InputError(f"branches must be 1, or an even number from 4 up, not {self.branches}")
        self.episodes, self.batch_states = (math.ceil(size / self.branches) for size in (n_envs, batch_size))
        self.gamma, self.td_lambda, self.sum_coef = (check_fraction(given[key], key) for key in _FRACTIONS)
        self.clip_range, self.ent_coef = Schedule(given["clip_range"]), Schedule(given["ent_coef"])
        self.power_std = _checked_std(given["power_std"])
        choices = len(net.fading.mean) + sum(net.operation_counts) + net.transmitters
        check_sizes(given | {"n_envs": max(n_envs, self.branches)}, observation_size(scenario) + 4 * choices)
        super().__init__(scenario, settings, device)
        self.critic = Critic(scenario, _widths(given["net_arch"], "vf")).to(device)
        self.trained = torch.nn.ModuleDict({"actor": self.network, "critic": self.critic})
        self.optimizer = torch.optim.Adam(self.trained.parameters(), betas=_ADAM_BETAS, fused=device == CPU)
        self.vines = self._new_episodes()

    def _new_episodes(self) -> Vines:
        reward = self.settings.hyperparams["reward"]
        return Vines(
            self.scenario, self.network, self.critic, self.episodes, self.branches, reward, self.fresh_seed()
        )

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> Actor:
        return Actor(scenario, _widths(settings.hyperparams["net_arch"], "pi"))

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return VineAgent(network, scenario)

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        if self.steps:
            self.vines = self._new_episodes()
        while self.steps < self.settings.n_timesteps:
            between_updates()
            self.set_learning_rate()
            remaining, (first, last) = 1 - self.steps / self.settings.n_timesteps, self.power_std
            power_std = last * (first / last) ** remaining
            gamma = self.gamma - max(self.gamma - _FIRST_GAMMA, 0) * remaining**4
            rollout = self.vines.roll_out(self.n_steps, power_std, gamma, self.td_lambda)
            logger.record("train/entropy", -rollout.choices.log_probability.mean().item())
            loss = self._update(rollout, power_std, self.clip_range(remaining), self.ent_coef(remaining))
            logger.record("train/value_loss", loss)
            self.steps += self.vines.simulator.count * self.n_steps

    def _update(self, rollout: Rollout, power_std: float, clip: float, ent_coef: float) -> float:
        """Returns the critic's last loss."""
        for _ in range(self.n_epochs):
            order = torch.as_tensor(self.vines.rng.permutation(len(rollout.cost)), device=self.device)
            for rows in order.split(self.batch_states):
                choices = Choices(*(part.index_select(0, rows) for part in rollout.choices))
                batch = Rollout(choices, *(part.index_select(0, rows) for part in rollout[1:]))
                observation, cost = batch.observation.T.contiguous(), batch.cost.T
                value_loss = self._value_loss(self.critic(observation, cost) - batch.target.T, cost)
                self.optimizer.zero_grad()
                (value_loss - self._objective(observation, batch, power_std, clip, ent_coef)).backward()
                self.optimizer.step()
        return value_loss.item()

    def _value_loss(self, error: Tensor, cost: Tensor) -> Tensor:
        """Of each value, and of their sum, which also holds what one plant's needs cost the others."""
        share = self.critic.share()
        joint = share @ error / error_size(share @ cost)
        return (error / error_size(cost)).square().mean() + self.sum_coef * len(share) * joint.square().mean()

    def _objective(
        self, observation: Tensor, batch: Rollout, power_std: float, clip: float, ent_coef: float
    ) -> Tensor:
        (logits, log_powers), old = self.network(observation), batch.choices
        likely = log_probability(logits, old.picks.transpose(0, 1), old.last.transpose(0, 1)).T
        surprise = -old.log_probability - _NODE_COST * (old.member >= 0).sum(dim=2)
        advantage = batch.pick_advantage + ent_coef * (surprise - surprise.mean(dim=1, keepdim=True))
        objective = _clipped(likely - old.log_probability, advantage, clip)
        if not self.scenario.has_power:
            return objective
        # A mean that moves by `shift` spreads multiplies the density at +-noise by exp(+-along - away).
        mean = log_powers.gather(1, old.member.clamp_min(0).flatten(1)).view_as(old.log_power)
        shift = (mean - old.log_power) * ((old.member >= 0) / power_std)
        along, away = shift * old.noise, shift.square() / 2
        advantage = torch.stack([batch.power_advantage, -batch.power_advantage])
        return objective + mean.shape[2] * _clipped(torch.stack([along, -along]) - away, advantage, clip)
