"""The base class of the schedulers."""

import re
from abc import ABC, abstractmethod

import numpy as np

from baselines.mdp.features import Feature, unmet
from relay_gym.errors import UnsupportedError
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, States, unpack


class Scheduler(ABC):
    """A Policy that computes its decision. The constructor refuses a scenario that it cannot serve."""

    batched = True
    remembers = False  # so `evaluate` uses the scheduler itself; a copy would lose what it has solved
    scheme = "coded"
    assumes: tuple[Feature, ...] = ()
    instead = "joint or max-age"  # what to use where an assumption fails

    def __init__(self, scenario: Scenario) -> None:
        if reason := unmet(self.assumes, scenario):
            raise UnsupportedError(f"{self.title} needs {reason}; use {self.instead}")
        self.scenario, self.net = scenario, network(scenario)

    @property
    def title(self) -> str:
        """What a refusal calls it: "max-age" for MaxAge."""
        return re.sub("(?<!^)([A-Z])", r"-\1", type(self).__name__).lower()

    @abstractmethod
    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """The (states, choices) operations, or channels, and the (states, transmitters) powers."""

    def decide(self, state: State) -> Decision:
        states = unpack(self.scenario, state)
        if not len(states.gain):  # so that no search needs to serve an empty batch
            nothing = np.zeros((0, self.net.choices), np.int64), np.zeros((0, self.net.transmitters))
            return states.decision(*nothing, self.scheme)
        return states.decision(*self.schedule(states), self.scheme)
