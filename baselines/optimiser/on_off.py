"""Global power control under a gentle curve, whose local minima differ in which transmitters are on.

Each configuration has a start for each set of transmitters, at equal power among them. A table that
samples such a curve has the same minima, and small dips between its rows, which `exchange` then crosses.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.descent import FINE, Descent, descend, descent_space, to_amplitudes
from baselines.optimiser.exchange import exchange_power
from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.objective import cost_at, load_costs
from baselines.optimiser.problem import Problem, Solution, Wiring
from relay_gym.model.coding import Links
from relay_gym.runtime.jit import entry, inlined
from relay_gym.runtime.threads import in_parallel

_OFF_SHARE = 0.03  # of the spend: a minimum that gives a transmitter more is one in which it is on

# The passes over the configurations. With each one's best-looking start first, most others are dropped early.
_SCOUT, _FAVOURITES, _OTHERS = range(3)


class _Settings(NamedTuple):
    """How the descents start and end."""

    off_weight: float  # the starting power of a transmitter that is off, over that of one that is on
    tolerance: float  # of a descent


# The weight is above 0 so that a transmitter that is off takes what the others' caps leave over.
_FOR_FORMULA = _Settings(off_weight=1e-12, tolerance=FINE)
# A table is flat in amplitude at zero power, so a descent from there would miss the gain of a little power.
# A finer descent would spend its time on the corners.
_FOR_TABLE = _Settings(off_weight=0.02, tolerance=2e-5)
_EXCHANGE_TOLERANCE = 1e-5


@inlined
def _set_start(on: int, off_weight: float, spend: float, cap: np.ndarray, amplitude: np.ndarray) -> None:
    for t in range(len(amplitude)):
        amplitude[t] = 1.0 if on >> t & 1 else off_weight
    to_amplitudes(amplitude, spend, cap)


@entry
def _search(
    links: Links,
    problem: Problem,
    candidates: np.ndarray,
    passes: int,
    settings: _Settings,
    d: Descent,
    out: Solution,
    start: int,
    stop: int,
) -> None:
    count, size = candidates.shape[1], len(d.amplitude)
    favourite, ends = np.empty(count, np.int64), np.empty((count, len(d.visited)))
    for s in range(start, stop):
        spend, cap = problem.spend[s], problem.cap[s]
        for turn in range(passes * count):
            stage, c = turn // count, turn % count
            configuration, silent, lowest = candidates[s % len(candidates), c], 0, math.inf
            load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
            for relay in range(len(configuration)):
                silent |= (configuration[relay] == 0) << links.sensors + relay
            for k in range(len(d.visited)):
                d.visited[k] = ends[c, k] if stage == _OTHERS else math.nan

            for on in range(1, 1 << size):
                if on & silent or (stage != _SCOUT and (on == favourite[c]) != (stage == _FAVOURITES)):
                    continue
                _set_start(on, settings.off_weight, spend, cap, d.amplitude)
                if stage != _FAVOURITES:
                    for t in range(size):  # the start, or else more than any point near it has
                        most = min(cap[t], spend if on >> t & 1 else _OFF_SHARE * spend)
                        d.trial[t] = d.amplitude[t] if stage == _SCOUT else math.sqrt(most)
                    value = cost_at(links, problem.belief, s, configuration, d.trial, d.losses, d.patterns)
                    if stage == _SCOUT and not value >= lowest:
                        lowest, favourite[c] = value, on
                    if stage == _SCOUT or value >= out.value[s]:
                        continue

                # A lone start runs to its end: no other would make up for one that is dropped in error.
                to_beat = out.value[s] if passes > _OTHERS else math.inf
                value = descend(links, problem, s, configuration, to_beat, settings.tolerance, d)
                for k in range(len(d.visited)):
                    ends[c, k] = d.losses.link[k]
                if value < out.value[s]:
                    out.value[s] = value
                    for relay in range(len(configuration)):
                        out.configuration[s, relay] = configuration[relay]
                    for t in range(size):
                        out.power[s, t] = d.amplitude[t] ** 2


def search_on_off(net: Wiring, problem: Problem, candidates: np.ndarray, *, thorough: bool) -> Solution:
    """`solve_globally` for gentle curves, and for smooth tables."""
    count, passes = len(problem.spend), 1 + (_OTHERS if thorough else _FAVOURITES)
    out = Solution.unsolved(net, count)
    is_table = landmarks(problem.belief.curves).smooth_table
    settings = _FOR_TABLE if is_table else _FOR_FORMULA

    def work(start: int, stop: int) -> None:
        _search(net.links, problem, candidates, passes, settings, descent_space(net), out, start, stop)

    in_parallel(work, count, 32)
    if is_table:
        order = np.tile(np.arange(net.transmitters), (count, 1))
        exchange_power(net, problem, out, order, _EXCHANGE_TOLERANCE, far=False)
    return out
