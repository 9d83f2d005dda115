"""Crews with power control. A crew is a small network of its own, which `joint`'s search solves."""

import itertools
from collections.abc import Callable

import numpy as np

from baselines.optimiser.joint import solve_globally
from baselines.optimiser.problem import LEAST_SHARE, Problem, Solution, Wiring
from baselines.optimiser.slots.crew import (
    ANY,
    KEEP,
    Crew,
    Operations,
    Roster,
    crew_space,
    seat,
)
from baselines.optimiser.slots.equal import Crews, Offer
from baselines.optimiser.slots.set_costs import SetCosts, tabulate
from relay_gym.model.coding import Links
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.runtime.jit import kernel

Solver = Callable[[Wiring, Problem, np.ndarray], Solution]  # as `solve_globally`
_ROUND_OFF = 1e-10  # a crew's bound must beat the best by this share
_ROUND_GROWTH = 4  # each round solves so many times more crews, after the last has ruled some out


class _CrewNetwork:
    """The `Wiring` of the crews whose relays hear the same seats and fail as often."""

    def __init__(self, sensors: int, heard: list[int], failure: np.ndarray) -> None:
        self.sensors, self.relays, self.transmitters = sensors, len(heard), sensors + len(heard)
        self.heard = heard
        inputs = [[i for i in range(sensors) if mask >> i & 1] for mask in heard]
        seats = list(range(self.transmitters))
        self.receiver = np.array(seats + [sensors + r for r, each in enumerate(inputs) for _ in each])
        sender = np.array([*seats, *itertools.chain(*inputs)])
        self.links = Links(sensors, sender, np.cumsum([self.transmitters, *map(len, inputs)]), failure.copy())

    def configurations(self, rule: int) -> np.ndarray:
        """(configurations, relays) masks over the seats."""
        choices = [
            [x for x in range(1, mask + 1) if x & mask == x] if rule == ANY else [mask] for mask in self.heard
        ]
        return np.array(list(itertools.product(*choices)), np.int64)


@kernel
def _describe(
    roster: Roster,
    costs: SetCosts,
    offer: Offer,
    crew: Crew,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    """For one crew a row: its counts and what its relays hear, its links, and its table of costs."""
    shape, link, cost = out
    for index in range(start, stop):
        seat(roster, offer.rows[index], offer.before[index], offer.moves[0], crew)
        tabulate(costs, offer.rows[index], crew)
        shape[index, 0], shape[index, 1] = crew.size[0], crew.size[1]
        for j in range(crew.size[1]):
            shape[index, 2 + j] = crew.heard[j]
            for i in range(j + 1):
                link[index, j, i] = crew.link[j, i]
        for x in range(1 << crew.size[0]):
            cost[index, x] = crew.cost[x]


class ControlledCrews(Crews):
    """Values crews at their best powers.

    Each offer is rated at equal power first. Of the crews that their bound does not rule out, the most
    promising `finalists` get power control from `solve`; by default, all of them.
    """

    def __init__(
        self,
        net: Network,
        problem: Problem,
        operations: Operations,
        finalists: int | None = None,
        solve: Solver = solve_globally,
    ) -> None:
        super().__init__(net, problem, operations)
        self._finalists, self._solve = finalists, solve

    def challenge(self, offer: Offer, best: Solution) -> None:
        value, bound = self.rate(offer, best)

        def is_open(index: np.ndarray, bound: np.ndarray) -> np.ndarray:
            to_beat = best.value[offer.rows[index]]
            return bound < to_beat - _ROUND_OFF * np.abs(to_beat)

        index, move = np.nonzero(is_open(np.arange(len(bound))[:, None], bound))
        move = move[np.lexsort([value[index, move] + bound[index, move], index])]
        place = np.arange(len(index)) - np.searchsorted(index, index)  # in its state's order of promise
        first, last = 0, min(self._finalists or len(offer.moves), place.max(initial=-1) + 1)
        while first < last:
            stop = min(_ROUND_GROWTH * max(first, 1), last)
            now = (first <= place) & (place < stop) & is_open(index, bound[index, move])
            moves = offer.moves[move[now]]
            members = np.where(moves == KEEP, offer.before[index[now]], moves)
            self._control(offer.rows[index[now]], members, best)
            first = stop

    def _control(self, rows: np.ndarray, members: np.ndarray, best: Solution) -> None:
        """Let (crews, seats) members, each in the state of its row, challenge `best` at their best powers.

        Crews with the same wiring are solved as one batch.
        """
        net, (count, seats) = self.net, members.shape
        shape, link = np.zeros((count, 2 + seats), np.int64), np.zeros((count, seats, seats), np.int64)
        cost, offer = np.zeros((count, 2**seats)), Offer(rows, members, np.full((1, seats), KEEP))
        _describe(self.roster, self.costs, offer, crew_space(net), (shape, link, cost), 0, count)
        failure = net.links.failure[np.diagonal(link, axis1=1, axis2=2)]

        wiring = np.hstack([shape, failure])
        as_bytes = wiring.view(f"V{wiring.itemsize * wiring.shape[1]}").ravel()  # which sort far quicker
        _, examples, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
        found = Solution.unsolved(net, count)
        for example in examples:
            sensors, size, *heard = shape[example].tolist()
            part = _CrewNetwork(sensors, heard[sensors:size], failure[example, :size])
            alike = np.flatnonzero(kind == kind[example])
            links = link[alike[:, None], part.receiver, part.links.sender]
            found.adopt(self._solve_alike(part, rows[alike], links, cost[alike, : 1 << sensors]), alike)

        order = np.lexsort([found.value, rows])
        states, cheapest = np.unique(rows[order], return_index=True)
        best.adopt(found.take(order[cheapest]), states)

    def _solve_alike(
        self, part: _CrewNetwork, rows: np.ndarray, links: np.ndarray, cost: np.ndarray
    ) -> Solution:
        """Decisions for the whole network, from crews with these (crews, links) and tables of costs."""
        known, column, nodes = self.problem.belief, rows[:, None], links[:, : part.transmitters]
        given = known.curve[column, links], known.scale[column, links], cost, self.problem.cap[column, nodes]
        curve, scale, cost, cap = map(np.ascontiguousarray, given)
        belief = Belief(known.curves, curve, scale, slotted=False)  # a member keeps its slot at any power
        problem = Problem(belief, np.empty((len(rows), 0, 0)), cost, self.problem.spend[rows], cap)
        masks, power, value = self._solve(
            part, problem, part.configurations(self.roster.operations.rule)[None]
        )

        found = Solution.unsolved(self.net, len(rows))._replace(value=value)
        sensors, relays = nodes[:, : part.sensors], nodes[:, part.sensors :] - self.net.sensors
        used = masks[:, :, None] >> np.arange(part.sensors) & 1
        np.put_along_axis(found.configuration, relays, (used << sensors[:, None]).sum(axis=2), axis=1)
        np.put_along_axis(found.power, nodes, keep_slots(power, problem.most, problem.spend), axis=1)
        return found


def keep_slots(power: np.ndarray, most: np.ndarray, spend: np.ndarray) -> np.ndarray:
    """Raise (states, nodes) powers to the least that holds a slot, within the (states,) spend."""
    power = np.maximum(power, LEAST_SHARE * most)
    total = power.sum(axis=1)
    return power * np.divide(spend, total, out=np.ones(len(total)), where=total > spend)[:, None]
