"""Message passing with dual decomposition: a search for the decision of least expected cost in one step.

It linearises the cost in each sensor's chance of being missed,

    E[cost] = constant + sum over sensors i of value_i * miss_i,

and improves the decision in five rounds. In each of them:

1. messages between sensors and relays estimate each miss_i (messages.py);
2. one averaged filter estimates each value_i (information.py);
3. each relay in turn picks the forward or XOR that saves most, and more messages give each link's weight;
4. each node buys power for its links, at the price that spends the budget and fills the slots (power.py).

The first two rounds are Frank-Wolfe steps on a randomised relaxation, in which a node's power is drawn from
what it has bought so far. That lets two nodes that could stand in for each other settle which of them does.
Each later round ends in a real decision, and the best of those is kept. Nothing has a unit, and the nodes'
numbering matters only in an exact tie.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.one_step.message_passing import messages
from baselines.one_step.message_passing.information import cost_weight, information_values, measurements_at
from baselines.one_step.message_passing.power import (
    add_nearby_levels,
    allocate,
    candidate_powers,
    curve_points,
    level_targets,
    mixed_losses,
)
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import network
from relay_gym.model.spending.limits import shared
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LOG_RATIOS = (0.4, 0.4, 0.4, 0.3, 0.15)  # in each round, of a node's nearby levels to its present power
_STEP_ODDS = (2.3, 1.0)  # step / (1 - step), in each round on the relaxation
ROUNDS, _RELAXED_ROUNDS = len(_LOG_RATIOS), len(_STEP_ODDS)
# How many times stronger than they are the links seem at a start. Most networks need only the first.
_OPTIMISM = (3.0, 0.3, 1.0, 20.0)
_FEW_NODES, _STEEP = 24, 0.45  # BPSK is that steep from about 10 bits
_SPARE = 1e-12  # a weight that takes up what power the caps leave over
_TINY = 1e-300


class SearchTables:
    """What the search needs of a scenario, built once."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.net = scenario, network(scenario)
        net = self.net
        self.graph, self.targets, self.G = messages.build_adjacency(net), level_targets(net), cost_weight(net)
        self.points = curve_points(belief(scenario, net.fading.mean[None]).curves)
        # Near 1 where a curve's fall takes hardly any more amplitude than its start.
        self.steepness = self.points[:, 0] / (self.points[:, self.points.shape[1] // 2] + _TINY)
        # Where a few discrete choices decide much of the cost, one start often ends in a poor local minimum.
        multi_start = net.transmitters <= _FEW_NODES or net.limits.slotted or self.steepness.max() > _STEEP
        self.starts = np.array(_OPTIMISM if multi_start else _OPTIMISM[:1])
        self.listens = np.eye(net.relays)[net.listener]  # (listening links, relays)

    def by_sensor(self, rows: np.ndarray) -> np.ndarray:
        """(..., sensors) sums of (..., rows) values."""
        if rows.shape[-1] == self.net.sensors:
            return rows
        return np.add.reduceat(rows, self.net.plant.outputs.first[:-1], axis=-1)


class Iterate(NamedTuple):
    """Decisions, with the estimates that compare them."""

    configuration: np.ndarray  # (states, relays)
    power: np.ndarray  # (states, transmitters)
    miss: np.ndarray  # (states, sensors) chances
    value: np.ndarray  # (states, sensors) of each measurement

    def excess_over(self, other: "Iterate") -> np.ndarray:
        """(states,) estimates of how much more these cost, by the trapezoid rule in the chances of a miss."""
        return ((self.value + other.value) * (self.miss - other.miss)).sum(axis=1) / 2

    def take(self, rows: slice) -> "Iterate":
        return Iterate(*(part[rows] for part in self))

    def or_better(self, other: "Iterate") -> "Iterate":
        better = other.excess_over(self)[:, None] < 0
        return Iterate(*(np.where(better, new, old) for new, old in zip(other, self, strict=True)))


class Factors(NamedTuple):
    """(states, transmitters) factors on what a node uses in one round. Only a `Correction` changes them."""

    weight: np.ndarray  # on the weights of its links
    silence: np.ndarray  # on the cost of having no power
    log_ratio: np.ndarray  # on the round's entry in _LOG_RATIOS
    step_odds: np.ndarray  # on the round's entry in _STEP_ODDS


Correction = Callable[[int, np.ndarray], Factors]  # from a round's number and (states, links) weights


class MessageSearch:
    """The search in a batch of states. Powers are shares of each state's total until the end."""

    def __init__(self, tables: SearchTables, states: States, optimism: np.ndarray) -> None:
        """`optimism` has one of `tables.starts` for each state."""
        self.tables, self.net = tables, tables.net
        net, count = self.net, len(states.gain)
        self.allowed = net.limits.steady(states.level, states.budget)
        total = self.allowed.total[:, None]
        unit = np.where(total > 0, total, 1.0)
        self.cap = np.minimum(self.allowed.cap, total) / unit
        known = belief(tables.scenario, states.gain)
        self.known = known._replace(scale=known.scale * np.sqrt(unit))
        self.levels = candidate_powers(self.known, net.links.sender, tables.points, tables.targets, self.cap)
        self.measurements = measurements_at(net, states.covariance, tables.G)
        self.snr, self.room = self.measurements.snr.copy(), messages.allocate_messages(net)

        # The start is an equal share, under a curve that is nowhere flat, so that power helps every link.
        self.power = np.minimum(1 / net.transmitters, self.cap)
        threshold = (known.curves.knee / 2) ** 2 / optimism[:, None]
        self.loss = 1 / (1 + self.known.scale**2 * (self.power[:, net.links.sender] + _TINY) / threshold)
        self.configuration = np.zeros((count, net.relays), np.int64)
        self.alone = tables.by_sensor(self.measurements.alone)
        self.order = self._order_of_relays()

    def _order_of_relays(self) -> np.ndarray:
        """The best link to the gateway picks first; in a tie, the relay that hears the most of value."""
        net = self.net
        heard = ((1 - self.loss[:, net.transmitters :]) * self.alone[:, net.speaker]) @ self.tables.listens
        return np.lexsort([-heard, self.loss[:, net.sensors : net.transmitters]])

    def _choose_operations(self) -> None:
        """Find each measurement's value at the present losses, and let the relays choose."""
        tables = self.tables
        given = tables.graph, self.configuration, self.loss
        by_row = messages.miss_probabilities(*given, self.room).take(self.net.plant.owner, axis=1)
        self.value = tables.by_sensor(information_values(self.measurements, tables.G, by_row, self.snr))
        messages.choose_operations(*given, self.value, self.order, self.room, 0, len(self.loss))
        self.miss = messages.miss_probabilities(*given, self.room)

    def _move_powers(self, turn: int, correct: Correction | None) -> None:
        """Weigh the links, allocate the power, and move to that allocation."""
        sender, slots = self.net.links.sender, self.allowed.slots
        given = self.tables.graph, self.configuration, self.loss
        weight = messages.link_weights(*given, self.value, self.room)
        factors = correct(turn, weight) if correct else Factors(*np.ones((4, *self.cap.shape), np.float32))
        ratio = np.exp(_LOG_RATIOS[turn] * factors.log_ratio)
        add_nearby_levels(self.known, sender, self.levels, self.power, ratio, self.cap)
        weight = weight * factors.weight.take(sender, axis=1)
        self.purchases = purchases = allocate(self.levels, sender, weight, factors.silence, slots)
        within, beyond = purchases.power
        bought = within + purchases.mixture[:, None] * (beyond - within)

        if turn < _RELAXED_ROUNDS:
            step = 1 - 1 / (1 + _STEP_ODDS[turn] * factors.step_odds)
            drawn = mixed_losses(self.levels, sender, purchases)
            self.loss += step.take(sender, axis=1) * (drawn - self.loss)
            self.power += step * (bought - self.power)
            if turn + 1 < _RELAXED_ROUNDS:
                return
        elif self.known.slotted:  # the mixture may hold a node too many
            self.power = np.where(np.count_nonzero(bought, axis=1, keepdims=True) > slots, within, bought)
        else:
            self.power = bought + _SPARE
        self.power = shared(self.power, np.ones(len(bought)), self.cap)
        self.loss = link_losses(self.known, sender, self.power)

    def run(self, correct: Correction | None = None) -> Iterate:
        """The decisions, with powers in the scenario's unit."""
        found = []
        self._choose_operations()
        for turn in range(ROUNDS):
            self._move_powers(turn, correct)
            self._choose_operations()
            if turn >= _RELAXED_ROUNDS:
                found.append(Iterate(self.configuration.copy(), self.power, self.miss, self.value))
        best = functools.reduce(Iterate.or_better, reversed(found))
        return best._replace(power=self.allowed.divided(best.power))
