"""Training `graph` by antithetic evolution strategies, on the model's expected cost of a step.

The search's choices are discrete, so the cost has no useful derivative in the network's outputs y. Each state
is instead decided twice, and (cost(y + s e) - cost(y - s e)) e, with e normal, stands in for the gradient.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.learners.base import TorchLearner, check_fraction, check_keys
from agents.learners.graph.policy import FEATURES, OUTPUTS, GraphNetwork, GraphPolicy, run_corrected
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from baselines.one_step.message_passing.search import ROUNDS, Iterate, MessageSearch, SearchTables
from relay_gym import Decision, Policy, Scenario, suite
from relay_gym.errors import check_count
from relay_gym.expectation import decision_losses, next_costs
from relay_gym.model.knowledge import belief
from relay_gym.model.relaying.xor import distinct_packets, exact_recovery
from relay_gym.runtime.draws import streams
from relay_gym.runtime.memory import check_memory
from relay_gym.simulator import Simulator
from relay_gym.state import States, unpack

_COUNTS = ("batch_size", "n_envs", "n_steps")
_BYTES_OF_A_STATE = 2**13  # in the simulator of a medium network, about
_EXACT_PACKETS = 10  # beyond this, the exact cost would take longer than the two decisions


def excess_cost(tables: SearchTables, states: States, first: Iterate, second: Iterate) -> np.ndarray:
    """(states,) how much more the first decisions cost: exact on a small network, and else estimated."""
    net = tables.net
    if distinct_packets(net) > _EXACT_PACKETS:
        return first.excess_over(second)
    known = belief(tables.scenario, states.gain)
    chances = [
        exact_recovery(net, decision_losses(net, known, each.configuration, each.power), each.configuration)
        for each in (first, second)
    ]
    table = next_costs(net, states.covariance)
    return ((chances[0] - chances[1]) * (table - table[:, -1:])).sum(axis=1)


class GraphLearner(TorchLearner):
    network: GraphNetwork

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        given = settings.hyperparams
        check_keys(settings.algo, given, {*_COUNTS, "learning_rate", "noise_std", "net_arch"})
        batch_size, self.n_envs, self.n_steps = (check_count(given[key], key) for key in _COUNTS)
        self.n_networks = math.ceil(batch_size / self.n_envs)  # in each update
        self.noise_std = check_fraction(given["noise_std"], "noise_std")
        check_sizes(given, ROUNDS * len(FEATURES))
        check_memory("batch_size", batch_size, _BYTES_OF_A_STATE)
        super().__init__(scenario, settings, device)
        for each in (scenario, *(next(iter(suite(name, "train"))) for name in settings.suites)):
            self.as_policy(self.network, each, settings, each)  # refuses what message-passing cannot serve

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> GraphNetwork:
        return GraphNetwork(settings.hyperparams["net_arch"])

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return GraphPolicy(scenario, network)

    def _networks(self) -> Iterator[SearchTables]:
        """The networks to train on: those of the suites in turn, or always the scenario."""
        if not self.settings.suites:
            return itertools.repeat(SearchTables(self.scenario))
        drawn = zip(*(suite(name, "train", self.fresh_seed()) for name in self.settings.suites), strict=True)
        return map(SearchTables, itertools.chain.from_iterable(drawn))

    def _visits(
        self, rng: np.random.Generator, networks: Iterator[SearchTables]
    ) -> Iterator[tuple[SearchTables, Simulator]]:
        """One network after another, each for an episode of `n_steps` on average."""
        for tables in networks:
            simulator = Simulator(tables.scenario, self.n_envs)
            simulator.seed(streams(int(rng.integers(2**62)), self.n_envs))
            simulator.restart()
            yield from itertools.repeat((tables, simulator), int(rng.integers(1, 2 * self.n_steps)))

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        rng = np.random.default_rng(self.fresh_seed())
        networks = self._networks()
        lanes = [self._visits(rng, networks) for _ in range(self.n_networks)]
        while self.steps < self.settings.n_timesteps:
            between_updates()
            self.set_learning_rate()
            self.optimizer.zero_grad()
            for lane in lanes:
                self._add_gradient(*next(lane), rng)
            self.optimizer.step()
            self.steps += self.n_networks * self.n_envs

    def _add_gradient(self, tables: SearchTables, simulator: Simulator, rng: np.random.Generator) -> None:
        """Decide the simulator's states twice, learn from the difference, and take the first decisions."""
        states, count = unpack(tables.scenario, simulator.state()), self.n_envs
        noise = rng.standard_normal((ROUNDS, OUTPUTS, 1, count, tables.net.transmitters), np.float32)
        # One round for each state, or the network would learn to guard against the other rounds' noise.
        noise *= (rng.integers(ROUNDS, size=count) == np.arange(ROUNDS)[:, None])[:, None, None, :, None]
        either_way = self.noise_std * noise * np.array([1, -1], np.float32)[:, None, None]
        outputs = []

        def noisy(turn: int, features: np.ndarray) -> np.ndarray:
            outputs.append(self.network(turn, features).view(either_way[turn].shape))
            return (outputs[-1].detach().cpu().numpy() + either_way[turn]).reshape(OUTPUTS, 2 * count, -1)

        twice, optimism = np.tile(np.arange(count), 2), rng.choice(tables.starts, count)
        both = run_corrected(MessageSearch(tables, states.take(twice), optimism[twice]), noisy)
        first, second = both.take(slice(count)), both.take(slice(count, None))
        excess = excess_cost(tables, states, first, second)
        # As a share of the network's cost, so that its unit does not matter.
        if (cost := tables.net.cost.of(states.covariance).mean()) > 0:
            direction = noise * (excess / cost).astype(np.float32)[:, None]
            (torch.stack(outputs) * torch.as_tensor(direction, device=self.device)).sum().backward()
        simulator.step(Decision(first.configuration, first.power), ())
