"""Scheduled sets with power control. Each is a small network of its own, which `multi_start` solves."""

import itertools

import numpy as np

from baselines.one_step.descent.multi_start import best_candidate
from baselines.one_step.problem import ANY, CostTable, Problem, Request, Solution, keep_slots
from baselines.one_step.size import list_configurations
from baselines.one_step.subsets.scheduled_set import KEEP, Candidates, ScheduledSet, fill_slots, set_space
from baselines.one_step.subsets.set_costs import SetCosts, tabulate
from baselines.one_step.subsets.valuation import EqualPowerSets, Trials
from relay_gym.model.knowledge import Belief
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.runtime.jit import kernel

_ROUND_OFF = 1e-10  # a set's bound must beat the best by this share
_ROUND_GROWTH = 4  # each round solves so many times more sets, after the last has ruled some out


class _Subnetwork:
    """The links of the sets whose relays hear the same slots and fail as often."""

    def __init__(self, sensors: int, heard: list[int], failure: np.ndarray) -> None:
        self.sensors, self.transmitters, self.heard = sensors, sensors + len(heard), heard
        inputs = [[i for i in range(sensors) if mask >> i & 1] for mask in heard]
        slots = list(range(self.transmitters))
        self.receiver = np.array(slots + [sensors + r for r, each in enumerate(inputs) for _ in each])
        sender = np.array([*slots, *itertools.chain(*inputs)])
        self.links = Links(sensors, sender, np.cumsum([self.transmitters, *map(len, inputs)]), failure.copy())


@kernel
def _describe(
    candidates: Candidates,
    costs: SetCosts,
    trials: Trials,
    subset: ScheduledSet,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    """For one set a row: its counts and what its relays hear, its links, and its table of costs."""
    shape, link, cost = out
    for index in range(start, stop):
        fill_slots(candidates, trials.rows[index], trials.before[index], trials.moves[0], subset)
        tabulate(costs, trials.rows[index], subset)
        shape[index, 0], shape[index, 1] = subset.size[0], subset.size[1]
        for j in range(subset.size[1]):
            shape[index, 2 + j] = subset.heard[j]
            for i in range(j + 1):
                link[index, j, i] = subset.link[j, i]
        for x in range(1 << subset.size[0]):
            cost[index, x] = subset.cost[x]


class ControlledSets(EqualPowerSets):
    """Values sets at their best powers.

    Each is valued at equal power first. Of those that their bound does not rule out, the `limit` most
    promising get power control; by default, all of them.
    """

    def __init__(self, net: Network, problem: Problem, request: Request, limit: int | None = None) -> None:
        super().__init__(net, problem, request)
        self._limit = limit

    def improve(self, trials: Trials, best: Solution) -> None:
        value, bound = self.screen(trials, best)

        def is_open(index: np.ndarray, bound: np.ndarray) -> np.ndarray:
            to_beat = best.value[trials.rows[index]]
            return bound < to_beat - _ROUND_OFF * np.abs(to_beat)

        index, move = np.nonzero(is_open(np.arange(len(bound))[:, None], bound))
        move = move[np.lexsort([value[index, move] + bound[index, move], index])]
        place = np.arange(len(index)) - np.searchsorted(index, index)  # in its state's order of promise
        first, last = 0, min(self._limit or len(trials.moves), place.max(initial=-1) + 1)
        while first < last:
            stop = min(_ROUND_GROWTH * max(first, 1), last)
            now = (first <= place) & (place < stop) & is_open(index, bound[index, move])
            moves = trials.moves[move[now]]
            members = np.where(moves == KEEP, trials.before[index[now]], moves)
            self._control(trials.rows[index[now]], members, best)
            first = stop

    def _control(self, rows: np.ndarray, members: np.ndarray, best: Solution) -> None:
        """Improve `best` with (sets, slots) members at their best powers, each in the state of its row.

        Sets with the same links are solved as one batch.
        """
        net, (count, slots) = self.net, members.shape
        shape, link = np.zeros((count, 2 + slots), np.int64), np.zeros((count, slots, slots), np.int64)
        cost, trials = np.zeros((count, 2**slots)), Trials(rows, members, np.full((1, slots), KEEP))
        _describe(self.candidates, self.costs, trials, set_space(net), (shape, link, cost), 0, count)
        failure = net.links.failure[np.diagonal(link, axis1=1, axis2=2)]

        wiring = np.hstack([shape, failure])
        as_bytes = wiring.view(f"V{wiring.itemsize * wiring.shape[1]}").ravel()  # which sort far quicker
        _, examples, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
        found = Solution.unsolved(net.links, count)
        for example in examples:
            sensors, size, *heard = shape[example].tolist()
            part = _Subnetwork(sensors, heard[sensors:size], failure[example, :size])
            alike = np.flatnonzero(kind == kind[example])
            links = link[alike[:, None], part.receiver, part.links.sender]
            found.adopt(self._solve_alike(part, rows[alike], links, cost[alike, : 1 << sensors]), alike)

        order = np.lexsort([found.value, rows])
        states, cheapest = np.unique(rows[order], return_index=True)
        best.adopt(found.take(order[cheapest]), states)

    def _solve_alike(
        self, part: _Subnetwork, rows: np.ndarray, links: np.ndarray, cost: np.ndarray
    ) -> Solution:
        """Decisions for the whole network, from sets with these (sets, links) and tables of costs."""
        known, column, nodes = self.problem.belief, rows[:, None], links[:, : part.transmitters]
        given = known.curve[column, links], known.scale[column, links], cost, self.problem.cap[column, nodes]
        curve, scale, cost, cap = map(np.ascontiguousarray, given)
        belief = Belief(known.curves, curve, scale, slotted=False)  # a member keeps its slot at any power
        problem = Problem(belief, np.empty((len(rows), 0, 0)), CostTable(cost), self.problem.spend[rows], cap)
        tried = (
            list_configurations(part.links) if self.request.rule == ANY else np.array([part.heard], np.int64)
        )
        masks, power, value = best_candidate(part.links, problem, tried[None], self.request.starts)

        found = Solution.unsolved(self.net.links, len(rows))._replace(value=value)
        sensors, relays = nodes[:, : part.sensors], nodes[:, part.sensors :] - self.net.sensors
        used = masks[:, :, None] >> np.arange(part.sensors) & 1
        np.put_along_axis(found.configuration, relays, (used << sensors[:, None]).sum(axis=2), axis=1)
        np.put_along_axis(found.power, nodes, keep_slots(power, problem.most, problem.spend), axis=1)
        return found
