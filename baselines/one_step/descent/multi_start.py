"""Multi-start local search: every configuration of a small network, each from many starting powers.

Power control is not convex, so each start descends (`bfgs`) to a local minimum. This is a search, not a
proof. The cost with more power than the budget allows is a bound that rules most starts out. Each
configuration's most promising start goes first, so that the bound bites early.

    curve          starts     finish
    gentle         `on_off`   none
    smooth table   `on_off`   short exchanges of power, which cross the small dips between the table's rows
    steep          `cells`    in the 16 best unlike minima, exchanges that find a table's corners (`exchange`)
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.one_step.descent.bfgs import (
    FINE,
    ROUGH,
    Descent,
    descend,
    descend_from,
    descent_space,
)
from baselines.one_step.descent.cells import cell_space, next_in_cells
from baselines.one_step.descent.exchange import exchange_power
from baselines.one_step.descent.objective import (
    NO_TABLES,
    UNUSED,
    Case,
    EventTables,
    Losses,
    bound_at,
    cost_at,
    load_candidate,
)
from baselines.one_step.descent.on_off import next_on_off
from baselines.one_step.descent.slsqp import from_equal_power
from baselines.one_step.power.breakpoints import find_breakpoints
from baselines.one_step.problem import Problem, Request, Solution, Starts
from baselines.one_step.size import all_configurations, count_starts, for_larger_networks
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.links import Links
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, inlined, kernel
from relay_gym.runtime.threads import in_parallel

MAX_TRANSMITTERS, MAX_STARTS = 10, 50_000
_MINIMA = 16  # that are kept under a steep curve
_ALIKE = 0.05  # two minima count as one if no event's loss differs by more

# A start's weight for a node that is off, and the descent's tolerance. The weight is above 0 so that the
# node takes what the others' caps leave over. A table is flat in amplitude at zero power, so a descent from
# there would miss the gain of a little power; and a finer descent would spend its time on the corners.
_FOR_FORMULA, _FOR_TABLE = (1e-12, FINE), (0.02, 2e-5)
_TABLE_EXCHANGE_TOLERANCE = 1e-5


class _Settings(NamedTuple):
    tolerance: float  # of a descent
    every_start: bool  # or only each configuration's most promising
    gentle: bool  # most starts then lead to the minimum that the most promising one found


class _Promising(NamedTuple):
    """The start with the least cost in each configuration of the state in hand."""

    amplitude: np.ndarray  # (transmitters,) of the latest configuration's
    number: np.ndarray  # (configurations,)
    end: np.ndarray  # (configurations, links) the losses where its descent ended


class _Minima(NamedTuple):
    """The best unlike decisions so far in each state."""

    configuration: np.ndarray  # (states, places, relays)
    power: np.ndarray  # (states, places, transmitters)
    value: np.ndarray  # (states, places); infinite for an empty place
    event_loss: np.ndarray  # (states, places, links) of the event that needs each link

    def at(self, where: Any) -> Solution:
        return Solution(self.configuration[where], self.power[where], self.value[where])


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Numba's own slice assignment would allocate, and takes long to compile."""
    for t in range(len(source)):
        target[t] = source[t]


@inlined
def _event_loss(losses: Losses, k: int) -> float:
    return 1.0 if losses.of_link[k] == UNUSED else losses.event[losses.of_link[k]]


@inlined
def _is_alike(minima: _Minima, place: int, case: Case, candidate: np.ndarray, losses: Losses) -> bool:
    """Whether a minimum delivers the same packets about as often."""
    for k in range(len(losses.link)):
        loss, relay = _event_loss(losses, k), case.links.sender[k] - case.links.sensors
        if abs(minima.event_loss[case.s, place, k] - loss) > _ALIKE:
            return False
        if relay >= 0 and loss < 1 - ROUGH and minima.configuration[case.s, place, relay] != candidate[relay]:
            return False
    return True


@compiled
def _try_start(
    case: Case, candidate: np.ndarray, to_beat: float, tolerance: float, d: Descent, minima: _Minima
) -> float:
    """Descend from the start in `d`. The result may replace the minimum that it is like, or the worst."""
    value, s, rival = descend(case, to_beat, tolerance, d), case.s, 0
    for place in range(minima.value.shape[1]):
        if _is_alike(minima, place, case, candidate, d.losses):
            rival = place
            break
        if minima.value[s, place] > minima.value[s, rival]:
            rival = place
    if value < minima.value[s, rival]:
        minima.value[s, rival] = value
        _copy(candidate, minima.configuration[s, rival])
        for k in range(len(d.losses.link)):
            minima.event_loss[s, rival, k] = _event_loss(d.losses, k)
        for t in range(len(d.amplitude)):
            minima.power[s, rival, t] = d.amplitude[t] ** 2
    return value


@compiled
def _is_out_of_reach(case: Case, to_beat: float, d: Descent) -> bool:
    """Whether a candidate would lose even if every transmitter had the whole spend."""
    for t in range(len(d.trial)):
        d.trial[t] = math.sqrt(min(case.cap[t], case.spend))
    return bound_at(case, d.trial, d.losses, d.patterns) >= to_beat


def _driver(next_start: Callable[..., int]) -> Callable[..., None]:
    """The search for one kind of starts, so that a scenario compiles only the kind that it needs."""

    @kernel
    def drive(
        links: Links,
        tables: EventTables,
        problem: Problem,
        candidates: np.ndarray,
        settings: _Settings,
        room: tuple[Any, Descent, _Promising],
        minima: _Minima,
        start: int,
        stop: int,
    ) -> None:
        (starts, d, promising), count = room, candidates.shape[1]
        for s in range(start, stop):
            best = math.inf
            for turn in range(2 * count if settings.every_start else count):
                screening, c = turn < count, turn % count
                candidate = candidates[s % len(candidates), c]
                events = load_candidate(links, tables, candidate, problem.cost.table[s], d.losses, d.patterns)
                case = Case(links, problem.belief, s, events, problem.spend[s], problem.cap[s])
                # Over one hop with XOR, this test would rule out too few candidates to pay.
                if len(tables.events) and _is_out_of_reach(case, best, d):
                    continue
                for k in range(len(d.visited)):
                    d.visited[k] = promising.end[c, k] if settings.gentle and not screening else math.nan

                number, lowest = int(np.int64(0)), math.inf  # a literal would compile `next_start` again
                while True:
                    number = next_start(case, number, screening, min(best, lowest), starts, d)
                    if number == 0:
                        break
                    if screening:
                        value = cost_at(case, d.amplitude, d.losses, d.patterns)
                        if value < lowest:
                            lowest, promising.number[c] = value, number
                            _copy(d.amplitude, promising.amplitude)
                    elif not (settings.gentle and number == promising.number[c]):
                        best = min(best, _try_start(case, candidate, best, settings.tolerance, d, minima))
                if lowest < math.inf:
                    _copy(promising.amplitude, d.amplitude)
                    d.floor[:] = 0.0
                    # A lone start runs to its end: no other would make up for one that is dropped in error.
                    to_beat = math.inf if settings.gentle and not settings.every_start else best
                    best = min(best, _try_start(case, candidate, to_beat, settings.tolerance, d, minima))
                    _copy(d.losses.link, promising.end[c])

    return drive


_from_on_off, _from_cells = _driver(next_on_off), _driver(next_in_cells)


def _finish(links: Links, tables: EventTables, problem: Problem, minima: _Minima) -> Solution:
    """Exchange power in every minimum, and take each state's best to the end of a fine descent."""
    filled = np.isfinite(minima.value)
    each = minima.at(filled)
    exchange_power(links, problem.take(np.nonzero(filled)[0]), each, tables=tables)
    minima.power[filled], minima.value[filled] = each.power, each.value
    best = minima.at((np.arange(len(filled)), minima.value.argmin(axis=1)))
    descend_from(links, problem, best, tables=tables)
    return best


def best_candidate(
    links: Links,
    problem: Problem,
    candidates: np.ndarray,
    starts: Starts = "all",
    tables: EventTables = NO_TABLES,
) -> Solution:
    """The best of (1 or states, configurations, ...) candidates at their best powers, for a `CostTable`."""
    if starts == "equal":
        return from_equal_power(links, problem, candidates, tables)
    breakpoints, candidates = find_breakpoints(problem.belief.curves), np.ascontiguousarray(candidates)
    gentle = not breakpoints.steep or (breakpoints.smooth_table and starts != "dense")
    off_weight, tolerance = _FOR_TABLE if breakpoints.smooth_table else _FOR_FORMULA
    settings = _Settings(tolerance if gentle else ROUGH, every_start=starts != "best", gentle=gentle)

    (_, count, width), size = candidates.shape, len(links.failure)
    shape = len(problem.spend), 1 if gentle or starts == "best" else _MINIMA
    masks, power = np.zeros((*shape, width), np.int64), np.zeros((*shape, size))
    minima = _Minima(masks, power, np.full(shape, np.inf), np.full((*shape, len(links.sender)), np.inf))

    def work(start: int, stop: int) -> None:
        drive, own = (_from_on_off, off_weight) if gentle else (_from_cells, cell_space(links, breakpoints))
        promising = _Promising(
            np.empty(size), np.zeros(count, np.int64), np.zeros((count, len(links.sender)))
        )
        room = own, descent_space(links, tables), promising
        drive(links, tables, problem, candidates, settings, room, minima, start, stop)

    in_parallel(work, len(problem.spend), 32 if gentle else 16)
    if not gentle:
        return _finish(links, tables, problem, minima)
    best = minima.at(np.s_[:, 0])
    if breakpoints.smooth_table:
        exchange_power(links, problem, best, tolerance=_TABLE_EXCHANGE_TOLERANCE, far=False, tables=tables)
    return best


def check_size(net: Network, request: Request) -> None:
    if net.transmitters > MAX_TRANSMITTERS or count_starts(net) > MAX_STARTS:
        raise UnsupportedError(
            f"{request.caller} would search {rounded_count(math.prod(net.operation_counts))} configurations "
            f"of {net.transmitters} transmitters; its limit is {MAX_TRANSMITTERS} transmitters and "
            f"{MAX_STARTS:,} for configurations times (2^transmitters - 1). "
            f"Use {for_larger_networks(net)}"
        )


def search(net: Network, problem: Problem, request: Request) -> Solution:
    return best_candidate(net.links, problem, all_configurations(net)[None], request.starts)
