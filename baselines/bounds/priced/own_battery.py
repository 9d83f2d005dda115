"""What a sensor loses because its power comes out of a finite battery, and not at a price.

The sensor still pays for slots and relays. Its MDP is now over P, the level, the time of day
and the clouds. Whatever values it starts from, their least rise in a period bounds the period's mean cost,
so stopping early cannot raise the bound.

The grids of P and of saving lower the bound. Those of levels and spends raise it, so they are halved and
more than the change is subtracted, as in `battery_levels`.
"""

import math

import numpy as np

from baselines.bounds.priced.dual import FINAL, PricedPlants
from baselines.bounds.priced.plant import PlantValues, ScalarPlant
from baselines.bounds.priced.powers import Prices, SensorPowers
from baselines.bounds.terms import Terms
from baselines.gains import known_gains
from baselines.mdp.grids import SAFETY, follow_law, locate, spread
from baselines.mdp.refills import Refills
from baselines.mdp.store import Store
from baselines.one_step.power.breakpoints import is_steep
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.model.spending.harvest import Harvest
from relay_gym.runtime.jit import entry, span
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario

_CELLS, _SPENDS = 32, 24  # on the finer grids
_MINIMUM_POWER = 1e-9  # the least amplitude, over the largest
_WIDEST_CELL = 1.5  # in mean refills
_COVARIANCES, _REACH = 20, 30  # the grid of P, and its top over the mean P under prices
_SAVINGS, _RELAY_POWERS = 96, 128
_RUNS = 16  # of the gains; each step meets one
_LEAST_PERIOD, _PERIODS = 48, 4  # a period is whole days, of at least so many steps
_LEAST_STAKE = 5e-3  # the price of a sensor's harvest, over the bound, below which it is skipped


class _SensorMDP:
    """One sensor. Values are arrays of (clouds, levels, covariances)."""

    def __init__(self, plant: ScalarPlant, priced: PlantValues, harvest: Harvest, battery: Store) -> None:
        self.harvest, self.battery = harvest, battery
        kept = priced.grid <= _REACH * (priced.law @ priced.grid)
        kept[:2] = True
        # Half of the weight is spread evenly, as an empty battery takes P where prices never do.
        law = priced.law[kept] + 1 / kept.sum()
        self.grid = follow_law(priced.grid[kept], law, _COVARIANCES)
        successor = np.array([plant.after_loss(self.grid), plant.after_recovery(self.grid)])
        self.step_cost, self.onto_grid = plant.weight * successor, spread(self.grid, successor)
        self.relative = priced.at(self.grid) - plant.weight * self.grid
        self.saving = np.append(0, priced.law @ priced.saving * np.geomspace(1e-2, 1e3, _SAVINGS))

    def least_mean(self, surplus: np.ndarray, spends: np.ndarray, cells: int, price: float) -> float:
        """Value iteration, from the values under the `price` of the sensor's power.

        `surplus` is (runs, spends, savings, gains of a run), and `cells` divide the battery.
        """
        levels = np.linspace(0, self.battery.capacity, cells + 1)
        refills = Refills(self.harvest, self.battery, levels)
        leftover = levels[:, None] - spends
        affordable = (leftover >= -1e-12 * levels[-1]).sum(axis=1)
        cell, across = locate(levels, np.maximum(leftover, 0))
        period = self.harvest.day * math.ceil(_LEAST_PERIOD / self.harvest.day)
        values = np.tile(self.relative - price * levels[:, None], (len(refills.clouds), 1, 1))
        for _ in range(_PERIODS):
            later = values
            for step in reversed(range(period)):
                ahead = refills.ahead(values, step)
                lost, recovered = (
                    c + ahead @ to.T for c, to in zip(self.step_cost, self.onto_grid, strict=True)
                )
                values = _step(surplus, step, self.saving, lost, lost - recovered, affordable, cell, across)
        return float((values - later).min() / period)


@entry
def _step(
    surplus: np.ndarray,
    step: int,
    savings: np.ndarray,
    lost: np.ndarray,
    saving: np.ndarray,
    affordable: np.ndarray,
    cell: np.ndarray,
    across: np.ndarray,
) -> np.ndarray:
    """The values before a step, from the cost if the packet is `lost` and its `saving`, by what is left.

    Each level affords its first spends, which leave it `across` a `cell`. Beyond the grid of `savings`, the
    surplus is taken to rise as fast as the saving, which it cannot exceed.
    """
    values, gains = np.empty(lost.shape), surplus.shape[3]
    best = np.empty(gains)
    for cloud in range(len(lost)):
        run = (step + 3 * cloud) % len(surplus)  # each run meets every cloud, and times all over the day
        for level in range(len(affordable)):
            k = 0
            for i in range(lost.shape[2]):
                best[:] = np.inf
                for u in range(affordable[level]):
                    j, x = cell[level, u], across[level, u]
                    cost = (1 - x) * lost[cloud, j, i] + x * lost[cloud, j + 1, i]
                    w = max((1 - x) * saving[cloud, j, i] + x * saving[cloud, j + 1, i], 0.0)
                    cost, w = cost - max(w - savings[-1], 0.0), min(w, savings[-1])
                    while savings[k] > w:
                        k -= 1
                    while savings[k + 1] < w:
                        k += 1
                    up = (w - savings[k]) / (savings[k + 1] - savings[k])
                    for g in span(0, gains):
                        gained = (1 - up) * surplus[run, u, k, g] + up * surplus[run, u, k + 1, g]
                        best[g] = min(best[g], cost - gained)
                values[cloud, level, i] = best.mean()
    return values


def _least_mean(mdp: _SensorMDP, sender: SensorPowers, terms: Terms, prices: Prices) -> float:
    """One sensor's mean cost and charges on the finer grids, less their error."""
    spends = terms.peak[sender.sensor] * np.linspace(_MINIMUM_POWER, 1, _SPENDS + 1) ** 2
    fewer = np.arange(0, _SPENDS + 1, 2)
    if terms.slots is not None:  # the minimum power holds a slot, so silence is another choice
        spends, fewer = np.append(0, spends), np.append(0, fewer + 1)
    surplus = sender.surpluses(spends, mdp.saving, prices)
    by_run = np.array(np.split(surplus, min(_RUNS, len(surplus)))).transpose(0, 2, 3, 1)
    price = prices.power[sender.sensor]
    coarse = mdp.least_mean(by_run[:, fewer].copy(), spends[fewer], _CELLS // 2, price)
    fine = mdp.least_mean(by_run.copy(), spends, _CELLS, price)
    return fine - SAFETY * abs(fine - coarse)


def battery_losses(scenario: Scenario, terms: Terms, priced: PricedPlants) -> float:
    """What the sensors' own batteries add to `priced.bound`; 0 where the grids would be too coarse."""
    net = network(scenario)
    known = belief(scenario, known_gains(scenario, FINAL.gains, seed=0, with_peaks=True))
    if not terms.batteries or is_steep(known.curves):
        return 0.0
    total = 0.0
    with task("following each battery", net.sensors) as advance:
        for i, (plant, values) in enumerate(zip(priced.scalars, priced.plants, strict=True)):
            battery = terms.batteries[i]
            stake = priced.prices.power[i] * battery.mean_refill
            resolved = battery.capacity <= _WIDEST_CELL * _CELLS * battery.mean_refill
            if resolved and stake > _LEAST_STAKE * priced.bound:
                mdp = _SensorMDP(plant, values, net.harvest, battery)
                sender = SensorPowers(net, terms, priced.sharing, known, i, _RELAY_POWERS, round_down=True)
                # Both the priced plant and this one bound the same sensor, so the larger counts.
                total += max(_least_mean(mdp, sender, terms, priced.prices) - (values.mean - stake), 0)
            advance(1)
    return total
