"""The base class of the schedulers."""

from abc import ABC, abstractmethod

import numpy as np

from baselines.one_step.problem import Solution
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, States, unpack


class Scheduler(ABC):
    """A Policy that computes its decision. The constructor refuses a scenario that it cannot serve."""

    batched = True
    remembers = False  # so `evaluate` uses the scheduler itself; a copy would lose what it has solved
    scheme = "coded"

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.net = scenario, network(scenario)

    @abstractmethod
    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """(states, relays) operation masks and (states, transmitters) powers."""

    def decide(self, state: State) -> Decision:
        states = unpack(self.scenario, state)
        if not len(states.gain):  # so that no search needs to serve an empty batch
            return states.decision(*Solution.unsolved(self.net.links, 0)[:2], self.scheme)
        return states.decision(*self.schedule(states), self.scheme)
