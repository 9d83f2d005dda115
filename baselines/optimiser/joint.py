"""Global search over configurations and powers on a small network.

The local minima of power control differ in which transmitters are worth switching on, so there is
one start for each set of them.
"""

import itertools
import math

import numpy as np

from baselines.optimiser.descent import Descent, descend, descent_space, to_amplitudes
from baselines.optimiser.objective import Problem, Solution, load_costs, mean_cost, set_amplitudes
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.coding import Links
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry
from relay_gym.runtime.threads import in_parallel

MAX_TRANSMITTERS = 10
MAX_STARTS = 50_000


def count_starts(net: Network) -> int:
    return math.prod(net.operation_counts) * (2**net.transmitters - 1)


def is_small(net: Network) -> bool:
    return net.transmitters <= MAX_TRANSMITTERS and count_starts(net) <= MAX_STARTS


def all_configurations(net: Network, method: str) -> np.ndarray:
    """(configurations, relays) masks, for a method that tries each one with power control."""
    if not is_small(net):
        raise UnsupportedError(
            f"{method} would search {rounded_count(math.prod(net.operation_counts))} configurations of "
            f"{net.transmitters} transmitters; its limit is {MAX_TRANSMITTERS} transmitters and "
            f"{MAX_STARTS:,} for configurations times (2^transmitters - 1). "
            "Use local-search or select-then-power"
        )
    return np.array(list(itertools.product(*map(net.operations, range(net.relays)))), dtype=np.int64)


@compiled
def _start(links: Links, configuration: np.ndarray, on: int, spend: float, amplitude: np.ndarray) -> bool:
    """Equal power among the transmitters in the mask `on`; False if that includes a silent relay."""
    for t in range(len(amplitude)):
        amplitude[t] = 1.0 if on >> t & 1 else 1e-12
        if t >= links.sensors and configuration[t - links.sensors] == 0 and on >> t & 1:
            return False
    to_amplitudes(amplitude, spend, links.peak)
    return True


@compiled
def _best_start(links: Links, problem: Problem, s: int, configuration: np.ndarray, d: Descent) -> int:
    best, lowest = 1, math.inf
    for on in range(1, 1 << len(d.amplitude)):
        if _start(links, configuration, on, problem.spend[s], d.amplitude):
            set_amplitudes(links, problem.belief, s, d.amplitude, d.losses)
            value = mean_cost(links, configuration, d.losses, d.patterns)
            if value < lowest:
                best, lowest = on, value
    return best


@entry
def _solve(
    links: Links,
    problem: Problem,
    candidates: np.ndarray,
    thorough: bool,
    d: Descent,
    out: Solution,
    start: int,
    stop: int,
) -> None:
    favourite = np.zeros(candidates.shape[1], np.int64)
    for s in range(start, stop):
        # Each configuration's best-looking start goes first, so that most others are dropped early.
        for others in range(1 + thorough):
            for c in range(len(favourite)):
                configuration = candidates[s % len(candidates), c]
                load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
                if not others:
                    favourite[c] = _best_start(links, problem, s, configuration, d)
                for on in range(1, 1 << len(d.amplitude)):
                    due = (on != favourite[c]) == others
                    if not (due and _start(links, configuration, on, problem.spend[s], d.amplitude)):
                        continue
                    value = descend(links, problem, s, configuration, out.value[s], d)
                    if value < out.value[s]:
                        out.value[s] = value
                        for relay in range(len(configuration)):
                            out.configuration[s, relay] = configuration[relay]
                        for t in range(len(d.amplitude)):
                            out.power[s, t] = d.amplitude[t] ** 2


def solve_globally(net: Network, problem: Problem, candidates: np.ndarray, thorough: bool = True) -> Solution:
    """The best of the (1 or states, configurations, relays) candidates, each at its best powers.

    Without `thorough`, each configuration gets only its best-looking start.
    """
    count = len(problem.spend)
    out = Solution(
        np.zeros((count, net.relays), np.int64), np.zeros((count, net.transmitters)), np.full(count, np.inf)
    )
    candidates = np.ascontiguousarray(candidates)
    in_parallel(
        lambda a, b: _solve(net.links, problem, candidates, thorough, descent_space(net), out, a, b),
        count,
        16,
    )
    return out
