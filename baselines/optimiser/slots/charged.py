"""Crews whose members each pay for their power, and choose it from a menu."""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.charges import Charges, power_levels
from baselines.optimiser.menu import menu_of
from baselines.optimiser.problem import LEAST_SHARE, Problem, Solution
from baselines.optimiser.slots.crew import (
    Crew,
    Operations,
    Roster,
    beats,
    crew_space,
    decode_patterns,
    expected_cost,
    look_up_losses,
    next_operations,
    record,
    seat,
)
from baselines.optimiser.slots.equal import CREWS_A_THREAD, Crews, Offer
from baselines.optimiser.slots.set_costs import SetCosts, tabulate
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, kernel, span
from relay_gym.runtime.threads import in_parallel

_SWEEPS = 4  # at most, of each member's best response
_ZOOM = np.geomspace(1 / 1.4, 1.4, 13)  # the last menu, around each member's power


class Prices(NamedTuple):
    """A menu with its charges. The levels are last, as a member scans them."""

    power: np.ndarray  # (states, transmitters, levels), ascending
    charge: np.ndarray  # (states, transmitters, levels)
    loss: np.ndarray  # (states, links, levels)
    least_charge: np.ndarray  # (states,) no crew pays less


class Bids(NamedTuple):
    """Room for a crew's choice of levels."""

    level: np.ndarray  # (seats,)
    receiver: np.ndarray  # (seats,) the far ends of one member's links
    corner: np.ndarray  # (2^seats, levels) the cost for each fate of those links


@compiled
def _respond(failure: np.ndarray, prices: Prices, s: int, i: int, crew: Crew, bids: Bids) -> float:
    """Give seat i its best level, and return the expected cost, without charges.

    The cost is multilinear in the losses of the member's own links, so its corners give every level's.
    """
    links, levels, corner = 0, span(0, prices.power.shape[2]), bids.corner
    for j in range(i, crew.size[1]):
        if j == i or crew.operation[j] >> i & 1:
            bids.receiver[links], links = j, links + 1
    for lost in range(1 << links):
        for own in range(links):
            crew.loss[bids.receiver[own], i] = lost >> own & 1
        cost = expected_cost(failure, crew)
        for level in levels:
            corner[lost, level] = cost
    for own in range(links - 1, -1, -1):
        loss = prices.loss[s, crew.link[bids.receiver[own], i]]
        for lost in range(1 << own):
            arrives, fails = corner[lost], corner[lost | 1 << own]
            for level in levels:
                arrives[level] += loss[level] * (fails[level] - arrives[level])
    lowest, chosen, charge = math.inf, 0, prices.charge[s, crew.node[i]]
    for level in levels:
        if corner[0, level] + charge[level] < lowest:
            lowest, chosen = corner[0, level] + charge[level], int(np.int64(level))
    bids.level[i], crew.power[i] = chosen, prices.power[s, crew.node[i], chosen]
    for own in range(links):
        crew.loss[bids.receiver[own], i] = prices.loss[s, crew.link[bids.receiver[own], i], chosen]
    return corner[0, chosen]


@kernel
def _try_crews(
    roster: Roster,
    costs: SetCosts,
    prices: Prices,
    offer: Offer,
    room: tuple[Crew, Bids],
    best: Solution,
    start: int,
    stop: int,
) -> None:
    """All members start at their most, so that a sensor and its relay see what they are worth together."""
    (crew, bids), failure, top = room, roster.links.failure, prices.power.shape[2] - 1
    for index in range(start, stop):
        s = offer.rows[index]
        for move in offer.moves:
            more = seat(roster, s, offer.before[index], move, crew)
            more = more and beats(tabulate(costs, s, crew) + prices.least_charge[s], best.value[s])
            while more:
                decode_patterns(crew)
                look_up_losses(prices.loss[s, :, top], crew)
                value, size, settled = expected_cost(failure, crew), crew.size[1], 0
                if beats(value + prices.least_charge[s], best.value[s]):
                    for turn in range(_SWEEPS * size):
                        held = bids.level[turn % size] if turn >= size else -1
                        value = _respond(failure, prices, s, turn % size, crew, bids)
                        settled = settled + 1 if bids.level[turn % size] == held else 1
                        if settled == size:
                            break
                    for j in range(size):
                        value += prices.charge[s, crew.node[j], bids.level[j]]
                    if beats(value, best.value[s]):
                        record(roster.links.sensors, crew, value, s, best)
                more = next_operations(roster.operations.rule, crew)


class ChargedCrews(Crews):
    """Values crews at the powers that are best once they are paid for. It heeds no total."""

    def __init__(self, net: Network, problem: Problem, operations: Operations, charges: Charges) -> None:
        super().__init__(net, problem, operations)
        self._charges = charges
        self._offer_levels(power_levels(net, problem))

    def _offer_levels(self, power: np.ndarray) -> None:
        charge, loss = self._charges.at(power), menu_of(self.net, self.problem, power).loss
        by_level = (np.ascontiguousarray(part.swapaxes(1, 2)) for part in (power, charge, loss))
        power, charge, loss = by_level
        self._prices = Prices(power, charge, loss, charge.min(axis=2, initial=0).sum(axis=1))

    def zoom(self, best: Solution) -> None:
        """From now on, choose among finer levels around the powers of `best`."""
        most = self.roster.most[:, None]
        self._offer_levels(np.clip(best.power[:, None] * _ZOOM[:, None], LEAST_SHARE * most, most))

    def draft(self, offer: Offer, best: Solution) -> None:
        seats, levels = self.net.limits.slots, self._prices.power.shape[2]

        def work(start: int, stop: int) -> None:
            bids = Bids(np.zeros(seats, np.int64), np.zeros(seats, np.int64), np.zeros((2**seats, levels)))
            room = crew_space(self.net), bids
            _try_crews(self.roster, self.costs, self._prices, offer, room, best, start, stop)

        in_parallel(work, len(offer.rows), 1 + CREWS_A_THREAD // len(offer.moves))
