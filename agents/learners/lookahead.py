"""A model-based agent: it learns the value of what a step leaves, and plans one step against it.

Learning is relative value iteration with TD(lambda) targets. The optimiser's expected cost stands in
for the sampled one, which takes the packets' luck out of the targets.
"""

from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from agents.learners.base import Learner, Schedule, check_fraction, check_keys
from agents.learners.hybrid_networks import perceptron
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from baselines.gains import is_independent
from baselines.schedulers.planner import Planner
from relay_gym.errors import check_count
from relay_gym.expectation import decision_losses, next_covariances, sampled_recovery
from relay_gym.model.draws import streams
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.spaces.observation import fade_feature
from relay_gym.state import Decision, Policy, States, unpack

_COUNTS = ("n_envs", "n_steps", "batch_size", "n_epochs")
_COPIES_OF_A_ROLLOUT = 4  # it is held in double precision, as afterstates and as the network's inputs

# These bring the network's inputs to order one. Stored weights depend on them, so they cannot be retuned.
_FULLNESS_SLOPE, _FULLNESS_OFFSET = 4.0, 1.0  # the bank's level as a share of its capacity
_ROOT_SLOPE, _ROOT_OFFSET = 3.0, 1.5  # its square root, which tells nearly empty banks apart
_ROOT_FLOOR = 0.01  # under that root, to keep its slope finite
_LEAST_VARIANCE = 1e-6  # variances are in units of the mean process noise
_MOST_LOG_VARIANCE, _TYPICAL_LOG_VARIANCE = 7.0, 1.0  # past the first, W stays put and the value is linear
_MOST_FADE_FEATURE = 6.0
_TYPICAL_VARIANCE = 1.25  # taken off P, so that learning W hardly moves the value of a typical state
_CONSTANT_TERM = 5.0  # multiplies the output for c, so that it is learnt about as fast as W


class Afterstate(NamedTuple):
    """What a step leaves. The leading axes broadcast."""

    covariance: np.ndarray  # (..., n, n)
    leftover: np.ndarray  # (...) in the bank, before the refill
    fade: np.ndarray  # (..., links) as known before the step


def _bank_features(fullness: np.ndarray) -> list[np.ndarray]:
    """Two (..., 1) features of the bank's level over its capacity."""
    share = fullness[..., None]
    root = np.sqrt(np.maximum(share, 0) + _ROOT_FLOOR)
    return [_FULLNESS_SLOPE * share - _FULLNESS_OFFSET, _ROOT_SLOPE * root - _ROOT_OFFSET]


class ValueNetwork(nn.Module):
    """The cost to come, Tr(W P) + c. W and c depend on the afterstate, unless there are no hidden layers.

    It starts at zero, which is the paper's scheduler, and is linear in a large P, as the true value is.
    """

    unit: Tensor
    links: Tensor

    def __init__(self, scenario: Scenario, hidden: list[int]) -> None:
        super().__init__()
        net = network(scenario)
        self.rows, self.columns = np.triu_indices(net.states)
        self.capacity, self.constant = net.limits.capacity.sum(), not hidden
        # Gains say something of the next step only if they have memory and the gateway sees them.
        telling = not is_independent(scenario) and scenario.channel.knowledge != "statistics"
        self.register_buffer("links", torch.from_numpy(np.isfinite(net.fading.mean) & telling))
        self.register_buffer(
            "unit", torch.tensor(np.trace(net.plant.Q) / net.states or 1.0, dtype=torch.float64)
        )
        inputs = 2 + (len(self.rows) + len(self.links)) * bool(hidden)
        self.layers = perceptron(inputs, hidden, len(self.rows) + 1, 0.0)

    def inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]:
        """The features, and the terms that the outputs multiply: the entries of P for W, a constant for c."""
        P, diagonal = after.covariance / self.unit.item(), self.rows == self.columns
        entries = P[..., self.rows, self.columns]
        parts = _bank_features(after.leftover / self.capacity)
        if not self.constant:
            variance = np.maximum(np.diagonal(P, axis1=-2, axis2=-1), _LEAST_VARIANCE)
            spread = np.sqrt(variance[..., self.rows] * variance[..., self.columns])
            log_variance = np.minimum(np.log(spread), _MOST_LOG_VARIANCE) - _TYPICAL_LOG_VARIANCE
            correlation = entries / spread
            fades = np.minimum(fade_feature(after.fade), _MOST_FADE_FEATURE)
            parts += [np.where(diagonal, log_variance, correlation), np.where(self.links.numpy(), fades, 0)]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        features = np.concatenate(
            [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1, dtype=np.float32
        )
        constant = np.full((*P.shape[:-2], 1), _CONSTANT_TERM)
        terms = np.concatenate([entries - _TYPICAL_VARIANCE * diagonal, constant], axis=-1)
        return torch.from_numpy(features), torch.from_numpy(terms)

    def forward(self, features: Tensor, terms: Tensor) -> Tensor:
        return self.unit * (self.layers(features) * terms).sum(dim=-1)

    @torch.no_grad()
    def value(self, after: Afterstate) -> np.ndarray:
        return self(*self.inputs(after)).numpy()


class Lookahead(Planner):
    def __init__(self, scenario: Scenario, value: ValueNetwork) -> None:
        super().__init__(scenario)
        self.network = value

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        after = Afterstate(
            covariance[:, None], leftover[:, :, None], self.net.fade(states.gain)[:, None, None]
        )
        return np.trace(after.covariance, axis1=-2, axis2=-1) + self.network.value(after)


class LookaheadLearner(Learner):
    network: ValueNetwork

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        super().__init__(scenario, settings)
        given = settings.hyperparams
        check_keys(settings.algo, given, {*_COUNTS, "learning_rate", "td_lambda", "net_arch"})
        self.n_envs, self.n_steps, self.batch_size, self.n_epochs = (
            check_count(given[key], key) for key in _COUNTS
        )
        self.learning_rate = Schedule(given["learning_rate"])
        self.td_lambda = check_fraction(given["td_lambda"], "td_lambda")
        afterstate_size = scenario.num_states**2 + len(network(scenario).fading.mean)
        check_sizes(given, _COPIES_OF_A_ROLLOUT * afterstate_size)
        torch.manual_seed(settings.seed)
        self.network, self.steps = self.build_network(scenario, settings), 0
        self.planner = Lookahead(scenario, self.network)
        self.optimizer = torch.optim.Adam(self.network.parameters())

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> ValueNetwork:
        return ValueNetwork(scenario, settings.hyperparams["net_arch"])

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

        Episodes start from scattered covariances and levels, so that rare states get values too.
        """
        scenario, net, count = self.scenario, self.planner.net, self.n_envs
        simulator = Simulator(scenario, count)
        simulator.seed(streams(int(rng.integers(2**62)), count))
        spread = np.exp(rng.uniform(0, 2, (count, 1)) * rng.uniform(0, 1.5, (count, net.states)))
        simulator.configure(
            {"covariance": scenario.process.covariance("P0") * spread[:, None] * spread[:, :, None]}
        )
        simulator.restart()
        if scenario.bank:
            simulator.place(level=scenario.bank.capacity * rng.random((count, 1)) ** 2)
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
            history.append((covariance, states.level.sum(axis=1) - power.sum(axis=1), net.fade(states.gain)))
            costs.append(cost[:, 0])
        return Afterstate(*map(np.array, zip(*history[:-1], strict=True))), np.array(costs[1:])

    def _targets(self, after: Afterstate, cost: np.ndarray) -> tuple[Afterstate, np.ndarray, np.ndarray]:
        """Targets, and weights that even out their noise, which grows with P."""
        value, size = self.network.value(after), np.trace(after.covariance, axis1=-2, axis2=-1)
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
        targets, weights = torch.from_numpy(target.ravel()), torch.from_numpy(weight.ravel())
        for _ in range(self.n_epochs):
            for rows in torch.from_numpy(rng.permutation(len(targets))).split(self.batch_size):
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
        saved = torch.load(path, weights_only=True)
        self.network.load_state_dict(saved["network"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.steps = saved["steps"]
