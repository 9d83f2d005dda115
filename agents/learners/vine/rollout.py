"""Vine sampling: each episode tries several decisions at every step, and goes on with the first.

The branches of a state meet the same random numbers, so most of their luck cancels in

    Q_k = reward_k + gamma V(next state_k),    advantage_k = Q_k - the mean of Q over the branches.

With power, branches come in pairs that have the same picks and opposite noise in their log powers. A pair's
mean judges the picks, and its difference the noise.

The reward is split among the sensors by their parts of the cost, and V is a sum of one value for each. A
value then learns from the luck of its own plant, and not from that of all. Its TD(lambda) errors are centred,
which subtracts the average reward, so gamma may be as large as 1.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.learners.vine.agent import powers
from agents.learners.vine.features import measured, with_relays
from agents.learners.vine.networks import Actor, Critic
from agents.learners.vine.options import draw, log_probability
from relay_gym import InputError, Scenario
from relay_gym.model.network import network
from relay_gym.runtime.draws import streams
from relay_gym.scenario import separate_plants
from relay_gym.simulator import Simulator
from relay_gym.state import pack_decision

_RESTARTS = 0.03  # the share of the episodes that begin anew before each rollout
_MOST_LOG_SCALE = 4.5  # of the covariance that they then begin with, over the scenario's own
_RUNAWAY = 300.0  # times the median cost, at which an episode ends
_MOST_COST = 1e9  # in cost units; beyond it the critic would leave single precision
_LEAST_UNIT = 1e-3  # of the mean unit, for a sensor whose plant costs next to nothing
_GROWTH = 0.1  # the part of an error's typical size that grows with the cost


class Choices(NamedTuple):
    """What was tried in each state. In a `Rollout`, each tensor begins with the axes (states, draws)."""

    picks: Tensor  # these three are those of `options.Draw`
    last: Tensor
    member: Tensor
    log_probability: Tensor  # of the picks
    log_power: Tensor  # (..., transmitters) the mean
    noise: Tensor  # (..., transmitters) standard normal, and 0 for a node that is off


class Rollout(NamedTuple):
    choices: Choices
    observation: Tensor  # (states, features)
    cost: Tensor  # (states, sensors) of the step before, in cost units
    target: Tensor  # (states, sensors) for the values
    pick_advantage: Tensor  # (states, draws); both advantages are scaled to a spread of about 1
    power_advantage: Tensor  # (states, draws, transmitters) of adding the noise, and not taking it away


def error_size(cost: Tensor) -> Tensor:
    """About 1 at a usual cost, and in proportion to the cost beyond.

    Advantages and the critic's errors are divided by it, or on an unstable plant a few bad steps would drown
    all others. Weighting states differently leaves each state's best action, and its value, as they are.
    """
    return 1 - _GROWTH + _GROWTH * cost


def _unit(parts: np.ndarray) -> np.ndarray:
    """(sensors, 1) the typical size of (steps, sensors, copies) costs or rewards."""
    size = np.median(np.abs(parts), axis=(0, 2))[:, None]
    return np.maximum(size, _LEAST_UNIT * size.mean()) if size.any() else np.ones_like(size)


def _credit(scenario: Scenario) -> np.ndarray:
    """(transmitters, sensors) true where a node's power answers for a sensor's part of the reward.

    A node with its own battery, among independent plants, answers only for the plants that it serves.
    """
    net = network(scenario)
    if net.limits.per_node:
        with contextlib.suppress(InputError):
            separate_plants(scenario)
            return with_relays(net, np.eye(net.sensors, dtype=bool))
    return np.ones((net.transmitters, net.sensors), bool)


class Vines:
    """`episodes` episodes with `branches` copies each. Copy j belongs to episode j % episodes."""

    def __init__(
        self,
        scenario: Scenario,
        actor: Actor,
        critic: Critic,
        episodes: int,
        branches: int,
        reward: str,
        seed: int,
    ) -> None:
        self.scenario, self.net = scenario, network(scenario)
        self.actor, self.critic, self.episodes = actor, critic, episodes
        self.signs = np.array([1, -1] if scenario.has_power else [1], np.float32)
        self.draws, self.rng = branches // len(self.signs), np.random.default_rng(seed)
        reads = measured(scenario)
        reads = reads | ~reads.any(axis=0)  # a state that none measures concerns all
        self._portions = reads / reads.sum(axis=0)
        self._credit = self._tensor(_credit(scenario).astype(np.float32))
        self.simulator = Simulator(scenario, episodes * branches, reward=reward)
        self.simulator.seed(streams(int(self.rng.integers(2**62)), self.simulator.count))
        self._restart(np.ones(self.simulator.count, bool), log_scale=0)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.critic.cost_unit.device)

    def _restart(self, which: np.ndarray, log_scale: float) -> None:
        """Exploring starts: at any time of day, any levels, and up to exp(log_scale) times the covariance.

        An agent that never has a full store cannot learn its worth. Large covariances are rare, and yet on an
        unstable plant they make up much of the mean.
        """
        simulator, limits = self.simulator, self.net.limits
        simulator.restart(which)
        step = np.where(which, self.rng.integers(self.net.harvest.day, size=len(which)), simulator.steps)
        level = simulator.level.copy()
        if limits.keeps:
            level[which] = limits.capacity * self.rng.random(level[which].shape)
        scale = np.exp(log_scale * which * self.rng.random(len(which)))[:, None, None]
        covariance = None if self.net.estimator.by_age else simulator.covariance * scale
        simulator.place(covariance=covariance, level=level, step=step)

    def _costs(self) -> np.ndarray:
        """(sensors, copies) each sensor's part of the last cost: that of the states that it measures."""
        if self.net.estimator.by_age:
            return self.net.estimator.cost_at(self.simulator.age).T
        variances = np.einsum("caa->ac", self.simulator.covariance)
        return (self._portions * np.diag(self.net.cost.weight)) @ variances

    def _branch(self, observation: Tensor, power_std: float) -> Choices:
        """Draw decisions for the episodes' states, and take one step with each."""
        simulator, options = self.simulator, self.actor.options
        logits, log_powers = self.actor(observation)
        drawn = draw(
            options, logits.cpu().numpy(), self.rng.random((self.draws, self.episodes, options.slots))
        )
        picks, last, member = map(self._tensor, drawn[:3])
        mean, on = log_powers.expand(self.draws, -1, -1).gather(2, member.clamp_min(0)), drawn.member >= 0
        noise = np.zeros(on.shape, np.float32)
        noise[on] = self.rng.standard_normal(np.count_nonzero(on), np.float32)
        log_power = mean.cpu().numpy() + np.multiply.outer(power_std * self.signs, noise)
        on, configuration = (np.concatenate([*part] * len(self.signs)) for part in (on, drawn.configuration))
        simulator.branch(self.episodes)
        budget = np.full(simulator.count, self.scenario.power_budget)
        power = powers(self.scenario, on, log_power.reshape(on.shape), simulator.level, budget)
        simulator.step(pack_decision(self.scenario, configuration, power), ())
        likely = log_probability(logits, picks, last)
        return Choices(picks, last, member, likely, mean, self._tensor(noise))

    def _play(
        self, steps: int, power_std: float
    ) -> tuple[list[Choices], list[Tensor], np.ndarray, np.ndarray]:
        """The choices, and from before the first step on, the observations and the sensors' costs.

        Last come the sensors' (steps, sensors, copies) parts of the rewards.
        """
        simulator, total = self.simulator, self._costs()[:, : self.episodes].sum(axis=0)
        ends = (total > _RUNAWAY * np.median(total)) | (self.rng.random(len(total)) < _RESTARTS)
        self._restart(np.pad(ends, (0, simulator.count - len(ends))), _MOST_LOG_SCALE)
        choices, rewards = [], []
        observations, costs = [self._tensor(simulator.observation.T.copy())], [self._costs()]
        for _ in range(steps):
            choices.append(self._branch(observations[-1][:, : self.episodes], power_std))
            observations.append(self._tensor(simulator.observation.T.copy()))
            costs.append(self._costs())
            parts = costs[-1] + 1e-300
            rewards.append(parts * (simulator.reward() / parts.sum(axis=0)))
        return choices, observations, np.array(costs), np.array(rewards)

    def _in_units(self, parts: np.ndarray, unit: Tensor) -> Tensor:
        """The first rollout sets the unit."""
        if not unit.any():
            unit.copy_(self._tensor(_unit(parts)))
        return self._tensor((parts / unit.cpu().numpy()).clip(-_MOST_COST, _MOST_COST).astype(np.float32))

    @torch.no_grad()
    def roll_out(self, steps: int, power_std: float, gamma: float, td_lambda: float) -> Rollout:
        critic, own = self.critic, slice(self.episodes)
        choices, observations, costs, rewards = self._play(steps, power_std)
        cost, reward = self._in_units(costs, critic.cost_unit), self._in_units(rewards, critic.reward_unit)
        value = torch.stack([critic(*each) for each in zip(observations, cost, strict=True)])
        # The axes are the step, the sensor, the sign, the draw and the episode.
        quality = (reward + gamma * value[1:]).unflatten(2, (len(self.signs), self.draws, self.episodes))
        value, cost = value[:-1, :, own], cost[:-1, :, own]

        error, weight = quality.mean(dim=(2, 3)) - value, error_size(cost) ** -2
        error -= (error * weight).sum(dim=(0, 2), keepdim=True) / weight.sum(dim=(0, 2), keepdim=True)
        for step in reversed(range(steps - 1)):
            error[step] += gamma * td_lambda * error[step + 1]

        share = critic.share()
        quality *= share[:, None, None, None] / error_size(share @ cost)[:, None, None, None]
        pick = quality.sum(dim=1).mean(dim=1)
        power = torch.einsum("ni,tide->tden", self._credit, quality[:, :, 0] - quality[:, :, -1]) / 2
        pick -= pick.mean(dim=1, keepdim=True)
        spread = (pick.square().mean() + power.square().mean()).sqrt() + 1e-12
        observation = torch.stack([each[:, own] for each in observations[:-1]])

        def by_state(part: Tensor) -> Tensor:
            return part.transpose(1, 2).flatten(0, 1)

        return Rollout(
            Choices(*(by_state(torch.stack(part)) for part in zip(*choices, strict=True))),
            *map(by_state, (observation, cost, value + error, pick / spread, power / spread)),
        )
