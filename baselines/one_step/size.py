"""The sizes of a network that decide what is affordable."""

import functools
import itertools
import math

import numpy as np

from relay_gym.expectation import ROUTINE_EXACT_PACKETS
from relay_gym.model.links import Links
from relay_gym.model.network import Network

FEW_SLOTS = 6  # up to here, a local search can value each scheduled set exactly
_ROUTINE_STARTS = 2000


def count_starts(net: Network) -> int:
    """The size of a global search: configurations times sets of transmitters that may be on."""
    return math.prod(net.operation_counts) * (2**net.transmitters - 1)


def has_few_starts(net: Network) -> bool:
    """Whether a planner can afford a global search for each spend that it tries."""
    return count_starts(net) <= _ROUTINE_STARTS


def count_slots(net: Network) -> int:
    """The slots for a scheduler to fill; 0 if there are none, or if no node has a reason to stay silent."""
    is_a_choice = net.limits.slotted and (net.has_power or net.limits.slots < net.transmitters)
    return net.limits.slots if is_a_choice else 0


def has_few_slots(net: Network) -> bool:
    return 0 < count_slots(net) <= FEW_SLOTS


def has_few_packets(net: Network) -> bool:
    """Whether a search can sum over every arrival pattern of the whole network."""
    return net.transmitters <= ROUTINE_EXACT_PACKETS


def for_larger_networks(net: Network) -> str:
    """The schedulers that a refusal names, under one-hop XOR."""
    is_paper_model = net.has_power and not net.estimator.by_age
    return "local-search, message-passing or per-relay" if is_paper_model else "per-relay or max-age"


def list_configurations(links: Links) -> np.ndarray:
    """(configurations, relays) masks."""
    return np.array(list(itertools.product(*map(links.operations, range(len(links.first) - 1)))), np.int64)


@functools.lru_cache(maxsize=8)
def all_configurations(net: Network) -> np.ndarray:
    return list_configurations(net.links)


def chunks(count: int, size: int) -> list[slice]:
    """Cut a batch into parts of `size` states, but at least one, to bound the memory."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
