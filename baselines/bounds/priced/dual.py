"""Dual decomposition by Kelley's cutting planes: the prices that give the best Lagrangian bound."""

import functools
from dataclasses import dataclass

import numpy as np

from baselines.bounds.priced.cost_sharing import CostSharing, sharing_rules
from baselines.bounds.priced.plant import PlantMDP, PlantValues, ScalarPlant, split_plants
from baselines.bounds.priced.powers import (
    RELAY_POWER,
    RELAY_SLOT,
    SENSOR_POWER,
    SENSOR_SLOT,
    SUCCESS,
    Prices,
    SensorPowers,
)
from baselines.bounds.terms import Terms
from baselines.gains import known_gains, sampling_margin
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario


@dataclass(frozen=True)
class GridSizes:
    gains: int
    powers: int
    savings: int
    covariances: int


SEARCH, FINAL = GridSizes(128, 48, 48, 160), GridSizes(512, 256, 96, 2000)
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
    sharing: CostSharing  # how the plants share the relays' charges

    def values(self, covariance: np.ndarray) -> np.ndarray:
        """(..., plants) costs of ending a step with the (..., n, n) covariance P'.

        Each is that plant's part of Tr(W P') plus its relative value. Their sum is a planner's cost table.
        """
        variance = np.einsum("ia,...ab,ib->...i", self.rows, covariance, self.rows, optimize=True)
        return np.stack([plant.at(variance[..., i]) for i, plant in enumerate(self.plants)], axis=-1)


def _lossless_cost(plants: list[ScalarPlant]) -> float:
    return sum(plant.weight * plant.covariance_range()[0] for plant in plants)


class _Dual:
    """The resources are the slots, then power: one resource for all nodes, or with harvests one for each.

    Amounts are shares of a resource's supply, and its multiplier is the price of all of it, so no unit of
    power enters.
    """

    def __init__(self, scenario: Scenario, terms: Terms, plants: list[ScalarPlant]) -> None:
        self.scenario, self.terms, self.plants, self.net = scenario, terms, plants, network(scenario)
        nodes = np.arange(self.net.transmitters)
        self.resource = 1 + (0 * nodes if terms.harvest is None else nodes)  # that each node's power is
        power = [terms.supply] if terms.harvest is None else terms.harvest
        self.limited = np.append(terms.slots is not None, np.ones(len(power), bool))
        supply = np.append(terms.slots or 0, power)
        self.available = (supply > 0).astype(float)
        self.unit = np.where(supply > 0, supply, terms.supply or 1.0)
        self.scale = _lossless_cost(plants)

    def prices(self, multipliers: np.ndarray) -> Prices:
        each = multipliers * self.scale / self.unit
        return Prices(float(each[0]), each[self.resource])

    def sensors(self, sharing: CostSharing, size: GridSizes, *, round_down: bool) -> list[SensorPowers]:
        known = belief(self.scenario, known_gains(self.scenario, size.gains, seed=0, with_peaks=True))
        powers = size.powers * (4 if len(known.scale) == 1 else 1)
        return [
            SensorPowers(self.net, self.terms, sharing, known, i, powers, round_down=round_down)
            for i in range(len(self.plants))
        ]

    def savings(self, sender: SensorPowers, prices: Prices, count: int) -> np.ndarray:
        """A grid of the value of information. Below the price of a slot, nothing is sent."""
        typical_power = self.terms.supply / self.net.transmitters
        typical = prices.slot + prices.power[sender.sensor] * typical_power or self.scale
        return prices.slot + typical * np.concatenate([[0], np.geomspace(1e-3, 1e4, count), [1e12]])

    def demand(self, sender: SensorPowers, mdp: PlantMDP, prices: Prices) -> tuple[float, np.ndarray]:
        """A plant's best mean cost and charges at these prices, and its mean use of each resource."""
        best = sender.best_use(self.savings(sender, prices, SEARCH.savings), prices).mean(axis=0)
        values = mdp.solve(best[:, SUCCESS], best @ sender.charges(prices))
        used, resources = values.law @ best[values.action], np.zeros(len(self.unit))
        resources[0] = used[SENSOR_SLOT] + used[RELAY_SLOT]
        resources[self.resource[sender.sensor]] += used[SENSOR_POWER]
        resources[self.resource[sender.cheapest_relay(prices)]] += used[RELAY_POWER]
        return values.mean / self.scale, resources / self.unit

    def best_multipliers(self, sharing: CostSharing) -> tuple[np.ndarray, float]:
        """Each plant's cost is concave in the multipliers, with its use of the resources as the slope.

        Each round takes the multipliers that the planes so far make best, within a `step` of the best ones
        tried. Returns those multipliers, and roughly their bound over `scale`.
        """
        from scipy.optimize import linprog

        sensors = self.sensors(sharing, SEARCH, round_down=False)
        mdps = [PlantMDP(plant, SEARCH.covariances) for plant in self.plants]
        count, planes, heights = len(sensors), [], []
        multipliers = best = self.limited / self.limited.sum()
        highest, step = -np.inf, _WIDEST_STEP
        for _ in range(_ROUNDS):
            prices = self.prices(multipliers)
            found = [self.demand(*each, prices) for each in zip(sensors, mdps, strict=True)]
            cost, use = map(np.array, zip(*found, strict=True))
            planes.append(np.hstack([np.eye(count), -use]))
            heights.append(cost - use @ multipliers)
            if (value := cost.sum() - multipliers @ self.available) > highest:
                best, highest, step = multipliers, value, min(step**1.5, _WIDEST_STEP)
            else:
                step = step**0.7
            limits = [(None, None)] * count + [(each / step, each * step) for each in best]
            objective = np.append(-np.ones(count), self.available)
            model = linprog(objective, np.vstack(planes), np.concatenate(heights), bounds=limits)
            if not model.success or -model.fun - highest < _TOLERANCE * highest:
                break
            multipliers = model.x[count:] * self.limited
        return best, highest

    def solution(self, sharing: CostSharing, multipliers: np.ndarray) -> PricedPlants:
        """The bound and the values, on fine grids that all round in the plants' favour."""
        prices, solved, by_point = self.prices(multipliers), [], []
        for sender, plant in zip(self.sensors(sharing, FINAL, round_down=True), self.plants, strict=True):
            saving = self.savings(sender, prices, FINAL.savings)
            best = sender.best_use(saving, prices)
            surplus = saving * best[..., SUCCESS] - best @ sender.charges(prices)
            # The chords of the convex mean surplus lie above it. Each is an action, beside silence.
            mean = surplus.mean(axis=0)
            success = np.clip(np.diff(mean) / np.diff(saving), 0, 1)
            charge = success * saving[:-1] - mean[:-1]
            values = PlantMDP(plant, FINAL.covariances).solve(np.append(0, success), np.append(0, charge))
            solved.append(values)
            by_point.append([values.law @ np.interp(values.saving, saving, each) for each in surplus])
        total = sum(values.mean for values in solved) - self.scale * float(multipliers @ self.available)
        bound = total - sampling_margin(np.sum(by_point, axis=0))
        return PricedPlants(bound, prices, self.net.plant.C, tuple(self.plants), tuple(solved), sharing)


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
    dual = _Dual(scenario, terms, plants)
    with task("pricing slots and power"):
        found = {sharing: dual.best_multipliers(sharing) for sharing in sharing_rules(dual.net, terms)}
        sharing = max(found, key=lambda each: found[each][1])
        return dual.solution(sharing, found[sharing][0])
