"""Training `graph` on the model's expected cost of a step.

The market's choices are discrete, so the cost has no useful derivative in the advice. Each state is
instead decided twice, with the same noise added to the advice and taken from it. The difference between the
two expected costs, in which no packet is drawn, says which way the advice should move.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.learners.base import Learner, Schedule, check_fraction, check_keys
from agents.learners.devices import CPU
from agents.learners.graph.network import FEATURES, OUTPUTS, ROUNDS, GraphNetwork
from agents.learners.graph.policy import GraphPolicy, take_states
from agents.learners.graph.rounds import Layout, Outcome, Rounds
from agents.learners.graph.variations import vary
from agents.learners.settings import Settings
from agents.learners.sizes import check_memory, check_sizes
from relay_gym.errors import check_count
from relay_gym.expectation import decision_losses, distinct_packets, exact_recovery, next_costs
from relay_gym.model.draws import streams
from relay_gym.model.knowledge import belief
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, Policy, States, unpack
from relay_gym.suites import suite

_COUNTS = ("batch_size", "n_envs", "n_steps")
_BYTES_OF_A_STATE = 2**13  # in the simulator of a medium network, about
_EXACT_PACKETS = 10  # beyond this, the exact cost would take longer than the two decisions


def excess_cost(layout: Layout, states: States, first: Outcome, second: Outcome) -> np.ndarray:
    """(states,) how much more the first decisions cost: exact on a small network, and else estimated."""
    net = layout.net
    if distinct_packets(net) > _EXACT_PACKETS:
        return first.excess_over(second)
    known = belief(layout.scenario, states.gain)
    chances = [
        exact_recovery(net, decision_losses(net, known, each.configuration, each.power), each.configuration)
        for each in (first, second)
    ]
    table = next_costs(net, states.covariance)
    return ((chances[0] - chances[1]) * (table - table[:, -1:])).sum(axis=1)


class GraphLearner(Learner):
    network: GraphNetwork

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device = CPU) -> None:
        super().__init__(scenario, settings, device)
        given = settings.hyperparams
        check_keys(settings.algo, given, {*_COUNTS, "learning_rate", "noise_std", "net_arch"})
        batch_size, self.n_envs, self.n_steps = (check_count(given[key], key) for key in _COUNTS)
        self.n_networks = math.ceil(batch_size / self.n_envs)  # in each update
        self.learning_rate = Schedule(given["learning_rate"])
        self.noise_std = check_fraction(given["noise_std"], "noise_std")
        check_sizes(given, ROUNDS * len(FEATURES))
        check_memory("batch_size", batch_size, _BYTES_OF_A_STATE)
        torch.manual_seed(settings.seed)
        self.network, self.steps = self.build_network(scenario, settings).to(device), 0
        self.optimizer = torch.optim.Adam(self.network.parameters())

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> GraphNetwork:
        return GraphNetwork(settings.hyperparams["net_arch"])

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return GraphPolicy(scenario, network)

    def _layouts(self, rng: np.random.Generator) -> Iterator[Layout]:
        """The networks to train on: variations on those of the suites in turn, or always the scenario."""
        if not self.settings.suites:
            return itertools.repeat(Layout(self.scenario))
        drawn = zip(*(suite(name, "train", self.fresh_seed()) for name in self.settings.suites), strict=True)
        return (Layout(vary(rng, each)) for each in itertools.chain.from_iterable(drawn))

    def _visits(
        self, rng: np.random.Generator, layouts: Iterator[Layout]
    ) -> Iterator[tuple[Layout, Simulator]]:
        """One network after another, each for an episode of `n_steps` on average."""
        for layout in layouts:
            simulator = Simulator(layout.scenario, self.n_envs)
            simulator.seed(streams(int(rng.integers(2**62)), self.n_envs))
            simulator.restart()
            yield from itertools.repeat((layout, simulator), int(rng.integers(1, 2 * self.n_steps)))

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        rng = np.random.default_rng(self.fresh_seed())
        layouts = self._layouts(rng)
        lanes = [self._visits(rng, layouts) for _ in range(self.n_networks)]
        while self.steps < self.settings.n_timesteps:
            between_updates()
            self.optimizer.param_groups[0]["lr"] = self.learning_rate(
                1 - self.steps / self.settings.n_timesteps
            )
            self.optimizer.zero_grad()
            for lane in lanes:
                self._add_gradient(*next(lane), rng)
            self.optimizer.step()
            self.steps += self.n_networks * self.n_envs

    def _add_gradient(self, layout: Layout, simulator: Simulator, rng: np.random.Generator) -> None:
        """Decide the simulator's states twice, learn from the difference, and take the first decisions."""
        states, count = unpack(layout.scenario, simulator.state()), self.n_envs
        noise = rng.standard_normal((ROUNDS, OUTPUTS, 1, count, layout.net.transmitters), np.float32)
        # One round for each state, or the network would learn to guard against the other rounds' noise.
        noise *= (rng.integers(ROUNDS, size=count) == np.arange(ROUNDS)[:, None])[:, None, None, :, None]
        either_way = self.noise_std * noise * np.array([1, -1], np.float32)[:, None, None]
        outputs = []

        def noisy(turn: int, features: np.ndarray) -> np.ndarray:
            inputs = torch.tensor(features, device=self.device).flatten(1)
            outputs.append(self.network(turn, inputs).view(either_way[turn].shape))
            advice = outputs[-1].detach().cpu().numpy() + either_way[turn]
            return advice.reshape(OUTPUTS, *features.shape[1:])

        twice, hope = np.tile(np.arange(count), 2), rng.choice(layout.hopes, count)
        both = Rounds(layout, take_states(states, twice), hope[twice]).play(noisy)
        first, second = both.take(slice(count)), both.take(slice(count, None))
        excess = excess_cost(layout, states, first, second)
        # As a share of the network's cost, so that its unit does not matter.
        if (cost := layout.net.cost.of(states.covariance).mean()) > 0:
            direction = noise * (excess / cost).astype(np.float32)[:, None]
            (torch.stack(outputs) * torch.as_tensor(direction, device=self.device)).sum().backward()
        simulator.step(Decision(first.configuration, first.power), ())

    def save(self, file: IO[bytes]) -> None:
        parts = {"network": self.network.state_dict(), "optimizer": self.optimizer.state_dict()}
        torch.save(parts | {"steps": self.steps}, file)

    def restore(self, path: Path) -> None:
        saved = torch.load(path, map_location=CPU, weights_only=True)
        self.network.load_state_dict(saved["network"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.steps = saved["steps"]
