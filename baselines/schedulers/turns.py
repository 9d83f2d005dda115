"""Schedulers that let the sensors take turns, in a fixed order or by their age or error."""

from abc import abstractmethod

import numpy as np

from baselines.mdp.features import Feature
from baselines.one_step.assignment import best_channels, sensor_of_each_state
from baselines.one_step.ranks import node_ranks
from baselines.schedulers.base import Scheduler
from relay_gym.model.knowledge import belief
from relay_gym.model.links import as_masks
from relay_gym.model.network import network
from relay_gym.state import States

_FORWARDING = Feature("relays that may forward", lambda each: not each.relays or "forward" in each.operations)
_OWN_PLANTS = Feature(
    "a plant of its own for each sensor",
    lambda each: each.sends_estimates or sensor_of_each_state(network(each)) is not None,
)


class _Queue(Scheduler):
    """The sensors at the head of a queue transmit, at equal power. One with an empty battery is passed over.

    Slots that the sensors leave go to the relays, strongest first; without `slots` that is all of them.
    Each forwards the first in the queue of those that it hears. On channels, the sensors that transmit get
    the assignment under which the most packets arrive.
    """

    assumes: tuple[Feature, ...] = (_FORWARDING,)
    instead = "exhaustive"

    @abstractmethod
    def places(self, states: States, ranks: np.ndarray) -> np.ndarray:
        """(states, sensors) each sensor's place in the queue, from 0. `node_ranks` may break ties."""

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, allowance = self.net, self.net.limits.steady(states.level, states.budget)
        known = belief(self.scenario, states.gain)
        if net.channels:
            strongest = known.scale.reshape(-1, net.sensors, net.channels).max(axis=2)
            ranks = np.argsort(-strongest, axis=1, kind="stable").argsort(axis=1)
        else:
            ranks = node_ranks(net, known, states.covariance)
        place = np.hstack([self.places(states, ranks), ranks[:, net.sensors :]])
        able, carried = allowance.cap > 0, place.copy()  # a relay's packet has the place of its sensor
        configuration = np.zeros((len(place), net.relays), np.int64)
        for relay, heard in enumerate(net.heard):
            first = np.where(able[:, heard], carried[:, heard], np.inf).argmin(axis=1)
            carried[:, net.sensors + relay] = carried[np.arange(len(first)), np.take(heard, first)]
            configuration[:, relay] = as_masks([1 << i for i in heard])[first]
            able[:, net.sensors + relay] &= able[:, heard].any(axis=1)
        ahead = np.where(able, place, np.inf).argsort(axis=1).argsort(axis=1)
        scheduled = able & (ahead < allowance.slots)
        power = allowance.divided(scheduled)
        if net.channels:
            return best_channels(net, known, power), power
        return configuration * scheduled[:, net.sensors :], power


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


class MaxError(_Queue):
    """The sensors whose plants cost the most now; of equals, the one with the best link."""

    assumes, instead = (_FORWARDING, _OWN_PLANTS), "max-age or exhaustive"

    def places(self, states: States, ranks: np.ndarray) -> np.ndarray:
        net = self.net
        if net.estimator.by_age:
            cost = net.estimator.cost_at(states.age)
        else:  # the filtered cost weighs P less Q
            by_state = (net.cost.weight * (states.covariance - self.scenario.filtered * net.plant.Q)).sum(
                axis=2
            )
            cost = by_state @ (np.arange(net.sensors)[:, None] == sensor_of_each_state(net)).T
        return np.lexsort([ranks[:, : net.sensors], -cost]).argsort(axis=1)
