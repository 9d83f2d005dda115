"""Global search over configurations and powers on a small network.

Power control is not convex, so each configuration descends from many starts. Where they are depends
on whether reception is gentle or a smooth table (`on_off`), or steep (`waterfalls`).
"""

import itertools
import math

import numpy as np

from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.on_off import search_on_off
from baselines.optimiser.problem import Problem, Solution, Wiring
from baselines.optimiser.waterfalls import search_waterfalls
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.network import Network

MAX_TRANSMITTERS = 10
MAX_STARTS = 50_000


def count_starts(net: Network) -> int:
    """The size of the search: configurations times sets of transmitters that may be on."""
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


def solve_globally(net: Wiring, problem: Problem, candidates: np.ndarray, thorough: bool = True) -> Solution:
    """The best of some configurations, each at its best powers.

    Args:
        net: a network that `is_small`.
        problem: the batch, with a table of costs that does not rise as more is recovered.
        candidates: (1 or states, configurations, relays) masks.
        thorough: if False, each configuration gets only its best-looking start.
    """
    marks = landmarks(problem.belief.curves)
    search = search_waterfalls if marks.steep and not marks.smooth_table else search_on_off
    return search(net, problem, np.ascontiguousarray(candidates), thorough=thorough)
