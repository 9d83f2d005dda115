"""One decision of `graph`: five rounds of messages, advice and a market for power.

The first rounds are drafts. In them a node's power is a lottery over what it has bought so far, which
lets two nodes that could stand in for each other settle which of them does. The later rounds each end in
a real decision, and the best of those is kept.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.learners.graph import market, messages
from agents.learners.graph.measurements import averaged_worth, build_readings, price_of_covariance
from agents.learners.graph.network import DRAFTS, FEATURES, ROUNDS, Advice
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import network
from relay_gym.model.spending import shared
from relay_gym.scenario import Scenario
from relay_gym.state import States

Adviser = Callable[[int, np.ndarray], np.ndarray]  # from a round's number and features, to outputs

# Where a few choices decide much, the rounds are played from each of these hopes, and else from the first.
_HOPES = (3.0, 0.3, 1.0, 20.0)
_FEW_NODES, _STEEP = 24, 0.45  # BPSK is that steep from about 10 bits
_SPARE = 1e-12  # a weight that takes up what power the caps leave over
_TINY = 1e-300


class Layout:
    """What the rounds need of a scenario, built once."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.net = scenario, network(scenario)
        net = self.net
        self.wiring, self.plan = messages.build_wiring(net), market.menu_plan(net)
        self.G = price_of_covariance(net)
        self.marks = market.curve_marks(belief(scenario, net.fading.mean[None]).curves)
        # Near 1 where a curve's fall takes hardly any more amplitude than its start.
        self.steepness = self.marks[:, 0] / (self.marks[:, self.marks.shape[1] // 2] + _TINY)
        lumpy = net.transmitters <= _FEW_NODES or net.limits.slotted or self.steepness.max() > _STEEP
        self.hopes = np.array(_HOPES if lumpy else _HOPES[:1])
        self.sends = np.eye(net.transmitters)[net.links.sender]  # (links, transmitters)
        self.listens = np.eye(net.relays)[net.listener]  # (listening links, relays)

    def by_sensor(self, rows: np.ndarray) -> np.ndarray:
        """(..., sensors) sums of (..., rows) values."""
        if rows.shape[-1] == self.net.sensors:
            return rows
        return np.add.reduceat(rows, self.net.plant.outputs.first[:-1], axis=-1)


class Outcome(NamedTuple):
    """Decisions, with the estimates that compare them."""

    configuration: np.ndarray  # (states, relays)
    power: np.ndarray  # (states, transmitters)
    miss: np.ndarray  # (states, sensors) chances
    worth: np.ndarray  # (states, sensors)

    def excess_over(self, other: "Outcome") -> np.ndarray:
        """(states,) estimates of how much more these cost, by the trapezoid rule in the chances of a miss."""
        return ((self.worth + other.worth) * (self.miss - other.miss)).sum(axis=1) / 2

    def take(self, rows: slice) -> "Outcome":
        return Outcome(*(part[rows] for part in self))

    def or_better(self, other: "Outcome") -> "Outcome":
        better = other.excess_over(self)[:, None] < 0
        return Outcome(*(np.where(better, new, old) for new, old in zip(other, self, strict=True)))


def _squashed(ratio: np.ndarray) -> np.ndarray:
    """About the log near 1, and never beyond ±3."""
    return np.clip(np.log(ratio + 1e-9), -9, 9) / 3


class Rounds:
    """A batch of decisions in the making. Powers are shares of each state's total until the end."""

    def __init__(self, layout: Layout, states: States, hope: np.ndarray) -> None:
        """`hope` is (states,): how many times stronger than they are the links seem at the start."""
        self.layout, self.net = layout, layout.net
        net, count = self.net, len(states.gain)
        self.allowed = net.limits.steady(states.level, states.budget)
        total = self.allowed.total[:, None]
        unit = np.where(total > 0, total, 1.0)
        self.cap = np.minimum(self.allowed.cap, total) / unit
        known = belief(layout.scenario, states.gain)
        self.known = known._replace(scale=known.scale * np.sqrt(unit))
        self.menu = market.build_menu(self.known, net.links.sender, layout.marks, layout.plan, self.cap)
        self.readings = build_readings(net, states.covariance, layout.G)
        self.snr, self.room = self.readings.snr.copy(), messages.chance_space(net)

        # The start is an equal share, under a curve that is nowhere flat, so that no link looks hopeless.
        self.power = np.minimum(1 / net.transmitters, self.cap)
        threshold = (known.curves.knee / 2) ** 2 / hope[:, None]
        self.loss = 1 / (1 + self.known.scale**2 * (self.power[:, net.links.sender] + _TINY) / threshold)
        self.configuration = np.zeros((count, net.relays), np.int64)
        self.alone = layout.by_sensor(self.readings.alone)
        self.order = self._order_of_relays()

        self.features = np.zeros((len(FEATURES), count, net.transmitters), np.float32)
        self.feature = dict(zip(FEATURES, self.features, strict=True))
        self.log_price = np.zeros(count)
        self._describe_the_problem()

    def _order_of_relays(self) -> np.ndarray:
        """The best link to the gateway picks first; in a tie, the relay that hears the most of worth."""
        net = self.net
        heard = ((1 - self.loss[:, net.transmitters :]) * self.alone[:, net.speaker]) @ self.layout.listens
        return np.lexsort([-heard, self.loss[:, net.sensors : net.transmitters]])

    def _describe_the_problem(self) -> None:
        net, feature, own = self.net, self.feature, slice(self.net.transmitters)
        feature["is_relay"][:, net.sensors :] = 1
        feature["few_nodes"][:] = 2 / net.transmitters
        feature["slots"][:] = 1 - self.allowed.slots / net.transmitters
        feature["steepness"][:] = 2 * self.layout.steepness[self.known.curve[:, own].astype(int)]
        feature["hope"][:] = 1 - 2 * self.loss[:, own]

    def _describe_the_round(self, weight: np.ndarray) -> None:
        net, feature, sensors = self.net, self.feature, slice(self.net.sensors)
        share = weight / (weight.sum(axis=1, keepdims=True) + _TINY)
        stake, power = (share @ self.layout.sends).astype(np.float32), self.power.astype(np.float32)
        feature["power"][:] = np.sqrt(power * net.transmitters) - 1
        feature["capped"][:] = self.power / (self.cap + _TINY)
        feature["loss"][:] = 2 * self.loss[:, : net.transmitters] - 1
        feature["stake"][:] = _squashed(stake * net.transmitters)
        feature["relayed"][:] = 2 * (stake - share[:, : net.transmitters]) / (stake + 1e-9)
        price = np.exp(self.log_price).astype(np.float32)[:, None]
        feature["surplus"][:] = _squashed(stake / (price * (power + 0.1 / net.transmitters)))
        feature["miss"][:, sensors] = 2 * self.miss - 1
        feature["worth"][:, sensors] = _squashed(self.worth / self.alone)
        miss = self.miss[:, net.plant.owner].astype(np.float32)
        sums = np.stack([1 - miss, 4 * miss * (1 - miss)], axis=1) @ self.readings.overlap
        overlap, doubt = np.tanh(self.layout.by_sensor(sums) / 2).swapaxes(0, 1)
        feature["overlap"][:, sensors], feature["doubt"][:, sensors] = 2 * overlap, 2 * doubt

    def _assess(self) -> None:
        """Find what each measurement is worth at the present losses, and let the relays choose."""
        given = self.layout.wiring, self.configuration, self.loss
        by_row = messages.miss_probabilities(*given, self.room).take(self.net.plant.owner, axis=1)
        self.worth = self.layout.by_sensor(averaged_worth(self.readings, self.layout.G, by_row, self.snr))
        messages.choose_operations(*given, self.worth, self.order, self.room, 0, len(self.loss))
        self.miss = messages.miss_probabilities(*given, self.room)

    def _trade(self, turn: int, adviser: Adviser) -> None:
        """Weigh the links, ask for advice, clear the market, and move the powers."""
        sender, slots = self.net.links.sender, self.allowed.slots
        weight = messages.link_weights(
            self.layout.wiring, self.configuration, self.loss, self.worth, self.room
        )
        self._describe_the_round(weight)
        advice = Advice.read(adviser(turn, self.features), turn)
        market.offer_nearby(self.known, sender, self.menu, self.power, advice.ratio, self.cap)
        bids = weight * advice.bid.take(sender, axis=1)
        sale = market.clear_market(self.menu, sender, bids, advice.keenness, slots)
        within, beyond = sale.power
        bought = within + sale.mixture[:, None] * (beyond - within)
        self.feature["bought"][:], self.log_price = 2 * (within > 0) - 1, sale.log_price

        if turn < DRAFTS:
            drawn = market.mixed_losses(self.menu, sender, sale)
            self.loss += advice.step.take(sender, axis=1) * (drawn - self.loss)
            self.power += advice.step * (bought - self.power)
            if turn + 1 < DRAFTS:
                return
        elif self.known.slotted:  # the mixture may hold a node too many
            self.power = np.where(np.count_nonzero(bought, axis=1, keepdims=True) > slots, within, bought)
        else:
            self.power = bought + _SPARE
        self.power = shared(self.power, np.ones(len(bought)), self.cap)
        self.loss = link_losses(self.known, sender, self.power)

    def _outcome(self) -> Outcome:
        return Outcome(self.configuration.copy(), self.power, self.miss, self.worth)

    def play(self, adviser: Adviser) -> Outcome:
        """The decisions, with powers in the scenario's unit."""
        found = []
        self._assess()
        for turn in range(ROUNDS):
            self._trade(turn, adviser)
            self._assess()
            if turn >= DRAFTS:
                found.append(self._outcome())
        best = functools.reduce(Outcome.or_better, reversed(found))
        return best._replace(power=self.allowed.divided(best.power))
