"""Schedulers that let the sensors take turns, and look at no covariance."""

from abc import abstractmethod

import numpy as np

from baselines.one_step.ranks import node_ranks
from baselines.schedulers.base import Scheduler
from relay_gym.model.knowledge import belief
from relay_gym.model.links import as_masks
from relay_gym.state import States


class _Queue(Scheduler):
    """The sensors at the head of a queue transmit, at equal power. One with an empty battery is passed over.

    Slots that the sensors leave go to the relays, strongest first; without `slots` that is all of them.
    Each forwards the first in the queue of those that it hears.
    """

    @abstractmethod
    def places(self, states: States, ranks: np.ndarray) -> np.ndarray:
        """(states, sensors) each sensor's place in the queue, from 0. `node_ranks` may break ties."""

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, allowance = self.net, self.net.limits.steady(states.level, states.budget)
        ranks = node_ranks(net, belief(self.scenario, states.gain), states.covariance)
        place = np.hstack([self.places(states, ranks), ranks[:, net.sensors :]])
        able = allowance.cap > 0
        configuration = np.zeros((len(place), net.relays), np.int64)
        for relay, heard in enumerate(net.heard):
            first = np.where(able[:, heard], place[:, heard], np.inf).argmin(axis=1)
            configuration[:, relay] = as_masks([1 << i for i in heard])[first]
            able[:, net.sensors + relay] &= able[:, heard].any(axis=1)
        ahead = np.where(able, place, np.inf).argsort(axis=1).argsort(axis=1)
        scheduled = able & (ahead < allowance.slots)
        return configuration * scheduled[:, net.sensors :], allowance.divided(scheduled)


class RoundRobin(_Queue):
    """The sensors in the order of their numbers, as many a step as there are slots."""

    def places(self, states: States, ranks: np.ndarray) -> np.ndarray:
        sensors, slots = self.net.sensors, self.net.limits.slots
        stride = slots if slots < sensors else 1  # where all transmit, they take turns at the relays
        return (np.arange(sensors) - states.step[:, None] % sensors * stride) % sensors


class MaxAge(_Queue):
    """The sensors that have gone longest without being recovered; of equals, the one with the best link."""

    def places(self, states: States, ranks: np.ndarray) -> np.ndarray:
        return np.lexsort([ranks[:, : self.net.sensors], -states.age]).argsort(axis=1)
