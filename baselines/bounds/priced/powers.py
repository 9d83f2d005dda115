"""The best powers for one sensor and its relays, given the prices and what a recovery saves."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.bounds.priced.cost_sharing import CostSharing
from baselines.bounds.terms import Terms
from relay_gym.model.knowledge import Belief, link_losses
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry

_LEAST_POWER = 1e-3  # on the grid, over a node's share of the supply
SUCCESS, SENSOR_SLOT, SENSOR_POWER, RELAY_SLOT, RELAY_POWER = range(5)


@dataclass(frozen=True, eq=False)
class Prices:
    slot: float  # for each node that transmits
    power: np.ndarray  # (transmitters,) for a unit of each one's power


class Chances(NamedTuple):
    """What each power on a sensor's grid, and on its relay's, achieves at each point of the gains."""

    own: np.ndarray  # (powers,) what the sensor is charged for
    relayed: np.ndarray  # (relay powers,) what the relay is charged for
    direct: np.ndarray  # (gains, powers) chance that the direct packet arrives
    rescue: np.ndarray  # (gains, powers) chance that it is lost, and the relay hears it
    uplink: np.ndarray  # (gains, relay powers) chance that the relay's packet arrives
    share: np.ndarray  # (gains, powers) of the relay's charge that the sensor pays


class SensorPowers:
    """One sensor's links on grids of power.

    Several relays count as one that hears what any of them hears, delivers if any of them would at the
    same power, and is as cheap as the cheapest. With `round_down`, a power is charged as the one below it
    on the grid, so that no power between them does better.
    """

    def __init__(
        self,
        net: Network,
        terms: Terms,
        sharing: CostSharing,
        known: Belief,
        sensor: int,
        powers: int,
        *,
        round_down: bool,
    ) -> None:
        room_for_a_relay = terms.slots is None or terms.slots > 1
        listening = np.flatnonzero((net.speaker == sensor) & room_for_a_relay)
        self.sensor, self.relays = sensor, net.sensors + net.listener[listening]
        self._net, self._known, self._listening_links = net, known, net.transmitters + listening
        self._shares = sharing(net, terms, net.listener[listening])

        def grid(peak: float) -> np.ndarray:
            least = _LEAST_POWER * min(peak, terms.supply / net.transmitters)
            return np.append(0, np.geomspace(least, peak, powers)) if least > 0 else np.array([0.0, peak])

        self._own, self._relayed = grid(terms.peak[sensor]), grid(terms.peak[self.relays].max(initial=0))
        self._round_down = round_down

    def _any_delivers(self, links: np.ndarray, power: np.ndarray) -> np.ndarray:
        """(gains, powers) chances. Each point of the gains is repeated for every power."""
        net, known = self._net, self._known
        columns = (np.repeat(part[:, links], len(power), axis=0) for part in (known.curve, known.scale))
        curve, scale = map(np.ascontiguousarray, columns)
        each = np.tile(power, len(known.scale))[:, None]
        loss = link_losses(known._replace(curve=curve, scale=scale), np.zeros(len(links), np.int64), each)
        down = np.append(net.links.failure, np.zeros(len(net.speaker)))[links]
        return 1 - (down + (1 - down) * loss).prod(axis=1).reshape(-1, len(power))

    def _charged(self, grid: np.ndarray) -> np.ndarray:
        return np.append(0, grid[:-1]) if self._round_down else grid

    def _chances_at(self, own: np.ndarray) -> Chances:
        direct = self._any_delivers(np.array([self.sensor]), own)
        if_arrived, if_lost = self._shares
        return Chances(
            own=self._charged(own),
            relayed=self._charged(self._relayed),
            direct=direct,
            rescue=(1 - direct) * self._any_delivers(self._listening_links, own),
            uplink=self._any_delivers(self.relays, self._relayed),
            share=direct * if_arrived + (1 - direct) * if_lost,
        )

    @functools.cached_property
    def _chances(self) -> Chances:
        return self._chances_at(self._own)

    def cheapest_relay(self, prices: Prices) -> int:
        """Its transmitter; the sensor itself, if no relay hears it."""
        return int(min(self.relays, key=lambda t: prices.power[t], default=self.sensor))

    def charges(self, prices: Prices) -> np.ndarray:
        """The charge for a unit of each column of `best_use`."""
        relay = prices.power[self.cheapest_relay(prices)]
        return np.array([0, prices.slot, prices.power[self.sensor], prices.slot, relay])

    def best_use(self, saving: np.ndarray, prices: Prices) -> np.ndarray:
        """(gains, savings, 5): the best chance of recovery at each rising saving, and what it pays for."""
        used = np.zeros((len(self._chances.direct), len(saving), 5))
        _best_use(self._chances, self.charges(prices), saving, used)
        return used

    def surpluses(self, spends: np.ndarray, saving: np.ndarray, prices: Prices) -> np.ndarray:
        """(gains, spends, savings): the mean saving less the charges, when the sensor's own power is free."""
        chances, charges = self._chances_at(spends), self.charges(prices)
        direct = chances.direct[..., None] * saving - charges[SENSOR_SLOT] * (spends[:, None] > 0)
        return direct + _relay_surpluses(chances, charges, saving)


@compiled
def _concave_hull(power: np.ndarray, success: np.ndarray, hull: np.ndarray) -> int:
    """Fill `hull` with the points that are the best at some price, and return how many there are."""
    count = 0
    for v in range(len(power)):
        while count >= 2:
            a, b = hull[count - 2], hull[count - 1]
            if (success[b] - success[a]) * (power[v] - power[b]) > (success[v] - success[b]) * (
                power[b] - power[a]
            ):
                break
            count -= 1
        hull[count] = v
        count += 1
    return count


@compiled
def _best_corner(
    relayed: np.ndarray, uplink: np.ndarray, hull: np.ndarray, corner: int, stake: float, price: float
) -> int:
    """Go up the `hull` from `corner`, while the relay's power adds more of the `stake` than it costs."""
    while corner + 1 < len(hull):
        v, above = hull[corner], hull[corner + 1]
        if stake * (uplink[above] - uplink[v]) < price * (relayed[above] - relayed[v]):
            break
        corner += 1
    return corner


@entry
def _relay_surpluses(chances: Chances, charges: np.ndarray, saving: np.ndarray) -> np.ndarray:
    """(gains, powers, savings): what the relay's best power adds, less its charges."""
    relayed, points = chances.relayed, np.empty(len(chances.relayed), np.int64)
    extra = np.empty((len(chances.direct), len(chances.own), len(saving)))
    for g in range(len(extra)):
        uplink = chances.uplink[g]
        hull = points[: _concave_hull(relayed, uplink, points)]
        for u in range(len(chances.own)):
            share, corner = chances.share[g, u], 0
            for k in range(len(saving)):
                stake = saving[k] * chances.rescue[g, u]
                corner = _best_corner(relayed, uplink, hull, corner, stake, share * charges[RELAY_POWER])
                charge = share * (charges[RELAY_SLOT] + charges[RELAY_POWER] * relayed[hull[corner]])
                extra[g, u, k] = max(stake * uplink[hull[corner]] - charge, 0.0)
    return extra


@entry
def _best_use(chances: Chances, charges: np.ndarray, saving: np.ndarray, used: np.ndarray) -> None:
    """Try every power of the sensor. The relay's best power rises with the saving, along its hull."""
    own, relayed = chances.own, chances.relayed
    points, best = np.empty(len(relayed), np.int64), np.empty(len(saving))
    for g in range(len(chances.direct)):
        uplink = chances.uplink[g]
        hull = points[: _concave_hull(relayed, uplink, points)]
        best[:] = 0.0  # the surplus of staying silent
        for u in range(len(own)):
            direct, rescue, share = chances.direct[g, u], chances.rescue[g, u], chances.share[g, u]
            charge, corner = charges[SENSOR_SLOT] + charges[SENSOR_POWER] * own[u], 0
            for k in range(len(saving)):
                if saving[k] * (direct + rescue) - charge <= best[k]:
                    continue
                corner = _best_corner(
                    relayed, uplink, hull, corner, saving[k] * rescue, share * charges[RELAY_POWER]
                )
                v = hull[corner]
                relay_charge = share * (charges[RELAY_SLOT] + charges[RELAY_POWER] * relayed[v])
                extra = max(saving[k] * rescue * uplink[v] - relay_charge, 0.0)
                if saving[k] * direct - charge + extra > best[k]:
                    best[k], helped = saving[k] * direct - charge + extra, extra > 0
                    used[g, k, SUCCESS] = direct + helped * rescue * uplink[v]
                    used[g, k, SENSOR_SLOT], used[g, k, SENSOR_POWER] = 1.0, own[u]
                    used[g, k, RELAY_SLOT] = helped * share
                    used[g, k, RELAY_POWER] = helped * share * relayed[v]
