"""Fitted relative value iteration on afterstates, with one step of lookahead.

The agent takes the decision that minimises E[cost(P') + V(afterstate)], by the one-step optimiser. After each
rollout of that policy, the network V is fitted to TD(lambda) targets.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.learners.base import TorchLearner, check_fraction, check_keys
from agents.learners.lookahead.marginal import MarginalValue
from agents.learners.lookahead.plants import PlantValue
from agents.learners.lookahead.targets import RolloutStep, Targets, slope_targets, value_targets
from agents.learners.lookahead.values import Afterstate, CostToCome, DenseValue, SeparableValue, Value
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from baselines.one_step.problem import Solution
from baselines.schedulers.planner import Planner
from relay_gym import InputError, Policy, Scenario
from relay_gym.errors import check_count
from relay_gym.expectation import decision_losses, next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.runtime.draws import streams
from relay_gym.simulator import Simulator
from relay_gym.state import States, unpack

_COUNTS = ("n_envs", "n_steps", "batch_size", "n_epochs")
_SWITCHES = ("separable", "marginal")
_COPIES_OF_A_ROLLOUT = 8  # it is held in double precision, as states, afterstates and the network's inputs


class Lookahead(Planner):
    _ahead: CostToCome | None = None  # of the states being planned for, which a search asks about many times

    def __init__(self, scenario: Scenario, value: Value) -> None:
        super().__init__(scenario)
        self.network = value

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        ahead = self._ahead or self.network.ahead(states)
        return self.net.cost.of(covariance[:, None]) + ahead(covariance, leftover)

    def plan(self, states: States) -> Solution:
        planning = copy.copy(self)
        planning._ahead = self.network.ahead(states)
        return Planner.plan(planning, states)


class LookaheadLearner(TorchLearner):
    network: Any  # a SumOfTerms or a MarginalValue

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        given = settings.hyperparams
        check_keys(settings.algo, given, {*_COUNTS, "learning_rate", "td_lambda", "net_arch", *_SWITCHES})
        self.n_envs, self.n_steps, self.batch_size, self.n_epochs = (
            check_count(given[key], key) for key in _COUNTS
        )
        self.td_lambda = check_fraction(given["td_lambda"], "td_lambda")
        net = network(scenario)
        afterstate_size = math.prod(net.estimator.shape) + len(net.fading.mean) + net.limits.stores
        check_sizes(given, _COPIES_OF_A_ROLLOUT * afterstate_size)
        super().__init__(scenario, settings, device)
        self.planner = Lookahead(scenario, self.network)

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> Value:
        given = settings.hyperparams
        for key in _SWITCHES:
            if not isinstance(given.get(key, False), bool):
                raise InputError(f"{key} must be true or false, not {given[key]!r}")
        if network(scenario).estimator.by_age:
            return PlantValue(scenario, given["net_arch"])
        if not given.get("separable"):
            return DenseValue(scenario, given["net_arch"])
        return (MarginalValue if given.get("marginal") else SeparableValue)(scenario, given["net_arch"])

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return Lookahead(scenario, network)

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        while self.steps < self.settings.n_timesteps:
            between_updates()
            rng = np.random.default_rng(self.fresh_seed())
            self.set_learning_rate()
            steps = self._roll_out(rng)
            if isinstance(self.network, MarginalValue):
                targets = slope_targets(self.network, self.scenario, steps, self.td_lambda)
            else:
                targets = value_targets(self.network, steps, self.td_lambda)
            logger.record("train/value_loss", self._fit(targets, rng))
            self.steps += self.n_envs * self.n_steps

    def _roll_out(self, rng: np.random.Generator) -> list[RolloutStep]:
        """The planner's steps in a batch of new episodes.

        Episodes start from scattered covariances, levels and times of day, so rare states get values too.
        """
        scenario, net, count = self.scenario, self.planner.net, self.n_envs
        simulator = Simulator(scenario, count)
        simulator.seed(streams(int(rng.integers(2**62)), count))
        simulator.configure(self._scattered_start(rng))
        simulator.restart()
        if net.limits.keeps:
            simulator.place(level=net.limits.capacity * rng.random((count, net.limits.stores)) ** 2)
        if net.harvest.day > 1:
            simulator.place(step=rng.integers(net.harvest.day, size=count))
        steps = []
        for _ in range(self.n_steps + 1):
            states = unpack(scenario, simulator.state())
            configuration, power, _ = plan = self.planner.plan(states)
            simulator.step(states.decision(configuration, power), ())
            if net.estimator.by_age:
                recovered, covariance = np.empty((count, 0), np.int64), simulator.covariance.copy()
            else:
                recovered = self._redrawn_outcome(states, plan, rng)
                covariance = next_covariances(net, states.covariance, recovered)[:, 0]
                simulator.place(covariance=covariance)
            leftover = states.level - net.limits.drawn(power)
            after = Afterstate(covariance, leftover, net.fade(states.gain), states.step, states.sunlight)
            steps.append(RolloutStep(states, plan, recovered, after))
        return steps

    def _scattered_start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        net, count = self.planner.net, self.n_envs
        if net.estimator.by_age:
            share_of_steps = min(net.limits.slots / net.transmitters, 0.5)
            return {"age": rng.geometric(share_of_steps, (count, net.sensors)) - 1}
        spread = np.exp(rng.uniform(0, 2, (count, 1)) * rng.uniform(0, 1.5, (count, net.states)))
        return {"covariance": self.scenario.process.covariance("P0") * spread[:, None] * spread[:, :, None]}

    def _redrawn_outcome(self, states: States, plan: Solution, rng: np.random.Generator) -> np.ndarray:
        """Under late knowledge a loss also betrays a bad channel, which no decision can mend.

        Redrawing the packets apart from the true gains keeps that out of the value of a measurement.
        """
        net = self.planner.net
        loss = decision_losses(net, belief(self.scenario, states.gain), plan.configuration, plan.power)
        return relaying_of(net).outcomes(
            net, plan.configuration, rng.random((*loss.shape, 1)) > loss[..., None]
        )

    def _fit(self, targets: Targets, rng: np.random.Generator) -> float:
        data = [torch.as_tensor(part, device=self.device).flatten(0, 1) for part in targets.data]
        for _ in range(self.n_epochs):
            order = torch.as_tensor(rng.permutation(len(data[0])), device=self.device)
            for rows in order.split(self.batch_size):
                loss = targets.loss(*(part[rows] for part in data))
                self.optimizer.zero_grad()
                loss.backward()
                self.optimizer.step()
        return loss.item()
