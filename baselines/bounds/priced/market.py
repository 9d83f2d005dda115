"""The prices on slots and power that give the best bound, and each plant's values under them."""

import functools
from dataclasses import dataclass

import numpy as np

from baselines.bounds.priced.billing import Billing, billings
from baselines.bounds.priced.plant import PlantValues, Programme, ScalarPlant, split_plants
from baselines.bounds.priced.sender import (
    RELAY_POWER,
    RELAY_SLOT,
    SENSOR_POWER,
    SENSOR_SLOT,
    SUCCESS,
    Prices,
    Sender,
)
from baselines.bounds.terms import Terms
from baselines.gains import known_gains, sampling_margin
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario


@dataclass(frozen=True)
class Resolution:
    gains: int
    powers: int
    worths: int
    covariances: int


SEARCH, FINAL = Resolution(128, 48, 48, 160), Resolution(512, 256, 96, 2000)
_ROUNDS, _TOLERANCE = 60, 2e-5
_WIDEST_STEP = 3.0  # the factor by which a price may change in one round


@dataclass(frozen=True, eq=False)
class PricedPlants:
    """Each plant's value, when it pays for the slots and power that it uses."""

    bound: float  # on the long-run mean of Tr(W P), if gains are independent in time
    prices: Prices
    rows: np.ndarray  # (plants, n) C: plant i is row i of C x, and sensor i reads it
    scalars: tuple[ScalarPlant, ...]
    plants: tuple[PlantValues, ...]
    billing: Billing  # how the plants share the relays' charges

    def values(self, covariance: np.ndarray) -> np.ndarray:
        """(..., plants) costs of ending a step with the (..., n, n) covariance P'.

        Each is that plant's part of Tr(W P') plus its relative value. Their sum is a planner's cost table.
        """
        variance = np.einsum("ia,...ab,ib->...i", self.rows, covariance, self.rows, optimize=True)
        return np.stack([plant.at(variance[..., i]) for i, plant in enumerate(self.plants)], axis=-1)


def _lossless_cost(plants: list[ScalarPlant]) -> float:
    return sum(plant.weight * plant.covariance_range()[0] for plant in plants)


class _Market:
    """The goods are the slots, then power: one good for all nodes, or with harvests one for each.

    Amounts are shares of a good's supply, and a `bid` is the price of all of it, so no unit of power enters.
    """

    def __init__(self, scenario: Scenario, terms: Terms, plants: list[ScalarPlant]) -> None:
        self.scenario, self.terms, self.plants, self.net = scenario, terms, plants, network(scenario)
        nodes = np.arange(self.net.transmitters)
        self.good = 1 + (0 * nodes if terms.harvest is None else nodes)  # that each node's power is
        power = [terms.supply] if terms.harvest is None else terms.harvest
        self.limited = np.append(terms.slots is not None, np.ones(len(power), bool))
        supply = np.append(terms.slots or 0, power)
        self.available = (supply > 0).astype(float)
        self.unit = np.where(supply > 0, supply, terms.supply or 1.0)
        self.scale = _lossless_cost(plants)

    def prices(self, bid: np.ndarray) -> Prices:
        each = bid * self.scale / self.unit
        return Prices(float(each[0]), each[self.good])

    def senders(self, billing: Billing, size: Resolution, *, round_down: bool) -> list[Sender]:
        known = belief(self.scenario, known_gains(self.scenario, size.gains, seed=0, with_peaks=True))
        powers = size.powers * (4 if len(known.scale) == 1 else 1)
        return [
            Sender(self.net, self.terms, billing, known, i, powers, round_down=round_down)
            for i in range(len(self.plants))
        ]

    def worths(self, sender: Sender, prices: Prices, count: int) -> np.ndarray:
        """A grid of what a recovery may be worth. Below the price of a slot, nothing is bought."""
        typical_power = self.terms.supply / self.net.transmitters
        typical = prices.slot + prices.power[sender.sensor] * typical_power or self.scale
        return prices.slot + typical * np.concatenate([[0], np.geomspace(1e-3, 1e4, count), [1e12]])

    def demand(self, sender: Sender, programme: Programme, prices: Prices) -> tuple[float, np.ndarray]:
        """A plant's best mean cost and charges at these prices, and its mean use of each good."""
        bought = sender.purchases(self.worths(sender, prices, SEARCH.worths), prices).mean(axis=0)
        values = programme.solve(bought[:, SUCCESS], bought @ sender.charges(prices))
        used, goods = values.law @ bought[values.offer], np.zeros(len(self.unit))
        goods[0] = used[SENSOR_SLOT] + used[RELAY_SLOT]
        goods[self.good[sender.sensor]] += used[SENSOR_POWER]
        goods[self.good[sender.cheapest_relay(prices)]] += used[RELAY_POWER]
        return values.mean / self.scale, goods / self.unit

    def best_bid(self, billing: Billing) -> tuple[np.ndarray, float]:
        """Cutting planes: each plant's cost is concave in the bid, with its use of the goods as the slope.

        Each round takes the bid that the planes so far make best, within a `step` of the best one tried.
        Returns that bid, and roughly its bound over `scale`.
        """
        from scipy.optimize import linprog

        senders = self.senders(billing, SEARCH, round_down=False)
        programmes = [Programme(plant, SEARCH.covariances) for plant in self.plants]
        count, planes, heights = len(senders), [], []
        bid = best = self.limited / self.limited.sum()
        highest, step = -np.inf, _WIDEST_STEP
        for _ in range(_ROUNDS):
            prices = self.prices(bid)
            found = [self.demand(*each, prices) for each in zip(senders, programmes, strict=True)]
            cost, use = map(np.array, zip(*found, strict=True))
            planes.append(np.hstack([np.eye(count), -use]))
            heights.append(cost - use @ bid)
            if (value := cost.sum() - bid @ self.available) > highest:
                best, highest, step = bid, value, min(step**1.5, _WIDEST_STEP)
            else:
                step = step**0.7
            limits = [(None, None)] * count + [(each / step, each * step) for each in best]
            objective = np.append(-np.ones(count), self.available)
            model = linprog(objective, np.vstack(planes), np.concatenate(heights), bounds=limits)
            if not model.success or -model.fun - highest < _TOLERANCE * highest:
                break
            bid = model.x[count:] * self.limited
        return best, highest

    def settle(self, billing: Billing, bid: np.ndarray) -> PricedPlants:
        """The bound and the values at this bid, on fine grids that all round in the plants' favour."""
        prices, solved, by_point = self.prices(bid), [], []
        for sender, plant in zip(self.senders(billing, FINAL, round_down=True), self.plants, strict=True):
            worth = self.worths(sender, prices, FINAL.worths)
            bought = sender.purchases(worth, prices)
            surplus = worth * bought[..., SUCCESS] - bought @ sender.charges(prices)
            # The chords of the convex mean surplus lie above it. Each acts as an offer, beside silence.
            mean = surplus.mean(axis=0)
            success = np.clip(np.diff(mean) / np.diff(worth), 0, 1)
            charge = success * worth[:-1] - mean[:-1]
            values = Programme(plant, FINAL.covariances).solve(np.append(0, success), np.append(0, charge))
            solved.append(values)
            by_point.append([values.law @ np.interp(values.worth, worth, each) for each in surplus])
        total = sum(values.mean for values in solved) - self.scale * float(bid @ self.available)
        bound = total - sampling_margin(np.sum(by_point, axis=0))
        return PricedPlants(bound, prices, self.net.plant.C, tuple(self.plants), tuple(solved), billing)


def can_price(scenario: Scenario, terms: Terms) -> bool:
    """Whether each sensor reads an independent scalar plant of its own, and something is at stake."""
    plants = split_plants(scenario, terms.weight)
    return plants is not None and 0 < _lossless_cost(plants) < np.inf


@functools.lru_cache(maxsize=4)  # a comparison needs them for its bound and for its schedulers
def price_plants(scenario: Scenario, terms: Terms) -> PricedPlants | None:
    """Prices, values and the bound; None unless `can_price`.

    Gains are taken as independent in time. If they are not, the values still guide, but `bound` is void.
    """
    plants = split_plants(scenario, terms.weight)
    if plants is None or not can_price(scenario, terms):
        return None
    market = _Market(scenario, terms, plants)
    with task("pricing slots and power"):
        found = {billing: market.best_bid(billing) for billing in billings(market.net, terms)}
        billing = max(found, key=lambda each: found[each][1])
        return market.settle(billing, found[billing][0])
