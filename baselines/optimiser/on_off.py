"""Global power control under a gentle curve, whose local minima differ in which transmitters are on.

Each configuration has a start for each set of transmitters, at equal power among them.
"""

import math

import numpy as np

from baselines.optimiser.descent import FINE, Descent, descend, descent_space, to_amplitudes
from baselines.optimiser.objective import cost_at, load_costs
from baselines.optimiser.problem import Problem, Solution, Wiring
from relay_gym.model.coding import Links
from relay_gym.runtime.jit import entry, inlined
from relay_gym.runtime.threads import in_parallel

_OFF_WEIGHT = 1e-12  # so that a transmitter that is off takes what the others' caps leave over
_OFF_SHARE = 0.03  # of the spend: a minimum that gives a transmitter more is one in which it is on

# The passes over the configurations. With each one's best-looking start first, most others are dropped early.
_SCOUT, _FAVOURITES, _OTHERS = range(3)


@inlined
def _set_start(on: int, spend: float, cap: np.ndarray, amplitude: np.ndarray) -> None:
    for t in range(len(amplitude)):
        amplitude[t] = 1.0 if on >> t & 1 else _OFF_WEIGHT
    to_amplitudes(amplitude, spend, cap)


@entry
def _search(
    links: Links,
    problem: Problem,
    candidates: np.ndarray,
    passes: int,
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
                _set_start(on, spend, cap, d.amplitude)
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
                value = descend(links, problem, s, configuration, to_beat, FINE, d)
                for k in range(len(d.visited)):
                    ends[c, k] = d.losses.link[k]
                if value < out.value[s]:
                    out.value[s] = value
                    for relay in range(len(configuration)):
                        out.configuration[s, relay] = configuration[relay]
                    for t in range(size):
                        out.power[s, t] = d.amplitude[t] ** 2


def search_on_off(net: Wiring, problem: Problem, candidates: np.ndarray, *, thorough: bool) -> Solution:
    """`solve_globally` for gentle curves."""
    count, passes = len(problem.spend), 1 + (_OTHERS if thorough else _FAVOURITES)
    out = Solution.unsolved(net, count)
    in_parallel(
        lambda a, b: _search(net.links, problem, candidates, passes, descent_space(net), out, a, b), count, 32
    )
    return out
