"""A model-based agent: it learns the value of what a step leaves, and plans one step against it.

Learning is relative value iteration with TD(lambda) targets. The optimiser's expected cost stands in
for the sampled one, which takes the packets' luck out of the targets.
"""

from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.learners.base import Learner, Schedule, check_fraction, check_keys
from agents.learners.devices import CPU
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from agents.learners.values import Afterstate, DenseValue, SeparableValue, Value
from baselines.schedulers.planner import Planner
from relay_gym.errors import InputError, check_count
from relay_gym.expectation import decision_losses, next_covariances, sampled_recovery
from relay_gym.model.draws import streams
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, Policy, States, unpack

_COUNTS = ("n_envs", "n_steps", "batch_size", "n_epochs")
_COPIES_OF_A_ROLLOUT = 4  # it is held in double precision, as afterstates and as the network's inputs


class Lookahead(Planner):
    def __init__(self, scenario: Scenario, value: Value) -> None:
        super().__init__(scenario)
        self.network = value

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        known = self.net.fade(states.gain), states.step, states.sunlight
        after = Afterstate(
            covariance[:, None], leftover[:, :, None], *(part[:, None, None] for part in known)
        )
        return self.net.cost.of(after.covariance) + self.network.value(after)


class LookaheadLearner(Learner):
    network: Value

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device = CPU) -> None:
        super().__init__(scenario, settings, device)
        given = settings.hyperparams
        check_keys(settings.algo, given, {*_COUNTS, "learning_rate", "td_lambda", "net_arch", "separable"})
        self.n_envs, self.n_steps, self.batch_size, self.n_epochs = (
            check_count(given[key], key) for key in _COUNTS
        )
        self.learning_rate = Schedule(given["learning_rate"])
        self.td_lambda = check_fraction(given["td_lambda"], "td_lambda")
        net = network(scenario)
        afterstate_size = net.states**2 + len(net.fading.mean) + net.limits.stores
        check_sizes(given, _COPIES_OF_A_ROLLOUT * afterstate_size)
        torch.manual_seed(settings.seed)
        self.network, self.steps = self.build_network(scenario, settings).to(device), 0
        self.planner = Lookahead(scenario, self.network)
        self.optimizer = torch.optim.Adam(self.network.parameters())

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> Value:
        separable = settings.hyperparams.get("separable", False)
        if not isinstance(separable, bool):
            raise InputError(f"separable must be true or false, not {separable!r}")
        return (SeparableValue if separable else DenseValue)(scenario, settings.hyperparams["net_arch"])

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return Lookahead(scenario, network)

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        while self.steps < self.settings.n_timesteps:
            between_updates()
            rng = np.random.default_rng(self.fresh_seed())
            self.optimizer.param_groups[0]["lr"] = self.learning_rate(
                1 - self.steps / self.settings.n_timesteps
            )
            logger.record("train/value_loss", self._fit(*self._targets(*self._roll_out(rng)), rng))
            self.steps += self.n_envs * self.n_steps

    def _roll_out(self, rng: np.random.Generator) -> tuple[Afterstate, np.ndarray]:
        """(steps, copies) afterstates, and the planner's expected cost of the step after each.

        Episodes start from scattered covariances, levels and times of day, so rare states get values too.
        """
        scenario, net, count = self.scenario, self.planner.net, self.n_envs
        simulator = Simulator(scenario, count)
        simulator.seed(streams(int(rng.integers(2**62)), count))
        spread = np.exp(rng.uniform(0, 2, (count, 1)) * rng.uniform(0, 1.5, (count, net.states)))
        simulator.configure(
            {"covariance": scenario.process.covariance("P0") * spread[:, None] * spread[:, :, None]}
        )
        simulator.restart()
        if net.limits.keeps:
            simulator.place(level=net.limits.capacity * rng.random((count, net.limits.stores)) ** 2)
        if net.harvest.day > 1:
            simulator.place(step=rng.integers(net.harvest.day, size=count))
        history, costs = [], []
        for _ in range(self.n_steps + 1):
            states = unpack(scenario, simulator.state())
            configuration, power, cost = self.planner.plan(states)
            simulator.step(Decision(configuration, power), ())
            # Under late knowledge a loss also betrays a bad channel, which no decision can mend. Redrawing
            # the packets apart from the true gains keeps that out of the value of a recovered measurement.
            loss = decision_losses(net, belief(scenario, states.gain), configuration, power)
            recovered = sampled_recovery(loss, configuration, rng.random((*loss.shape, 1)))
            covariance = next_covariances(net, states.covariance, recovered)[:, 0]
            simulator.place(covariance=covariance)
            leftover = states.level - net.limits.drawn(power)
            history.append((covariance, leftover, net.fade(states.gain), states.step, states.sunlight))
            costs.append(cost[:, 0])
        return Afterstate(*map(np.array, zip(*history[:-1], strict=True))), np.array(costs[1:])

    def _targets(self, after: Afterstate, cost: np.ndarray) -> tuple[Afterstate, np.ndarray, np.ndarray]:
        """Targets, and weights that even out their noise, which grows with P."""
        priced = self.planner.net.cost
        value, size = self.network.value(after), priced.of(after.covariance) - priced.constant
        weight = 1 / (size + 2 * np.median(size) + 1e-100) ** 2
        surprise = cost - value
        surprise -= np.average(surprise, weights=weight)  # the mean cost of a step
        for t in reversed(range(len(surprise) - 1)):
            surprise[t] += self.td_lambda * surprise[t + 1]
        return after, value + surprise, weight

    def _fit(
        self, after: Afterstate, target: np.ndarray, weight: np.ndarray, rng: np.random.Generator
    ) -> float:
        features, terms = (part.flatten(0, 1) for part in self.network.inputs(after))
        targets, weights = (torch.as_tensor(part.ravel(), device=self.device) for part in (target, weight))
        for _ in range(self.n_epochs):
            order = torch.as_tensor(rng.permutation(len(targets)), device=self.device)
            for rows in order.split(self.batch_size):
                loss = (
                    weights[rows] * (self.network(features[rows], terms[rows]) - targets[rows]) ** 2
                ).mean()
                self.optimizer.zero_grad()
                loss.backward()
                self.optimizer.step()
        return loss.item()

    def save(self, file: IO[bytes]) -> None:
        torch.save(
            {
                "network": self.network.state_dict(),
                "optimizer": self.optimizer.state_dict(),
                "steps": self.steps,
            },
            file,
        )

    def restore(self, path: Path) -> None:
        saved = torch.load(path, map_location=CPU, weights_only=True)
        self.network.load_state_dict(saved["network"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.steps = saved["steps"]
