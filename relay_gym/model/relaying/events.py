"""The fewest independent events that decide one configuration's outcome, for a search that asks often."""

from typing import NamedTuple

import numpy as np

from relay_gym.model.network import Network
from relay_gym.model.relaying.base import Relaying


class Events(NamedTuple):
    """Event e succeeds with probability up[e] times the product of 1 - loss over the links that it needs."""

    needs: np.ndarray  # (events, links) booleans; no two events share a link
    up: np.ndarray  # (events,) the chance that none of the event's relays is down
    outcomes: np.ndarray  # (2^events,) bit e of the index says that event e succeeded


def fewest_events(net: Network, kind: Relaying, configuration: np.ndarray, live: np.ndarray) -> Events:
    """The events of (relays,) words, if only the (links,) that are `live` can deliver.

    Events that cannot succeed or never matter are dropped. Events that matter only together become one.
    """
    needs = kind.link_events(net) == np.arange(kind.event_count(net))[:, None]
    needs &= kind.used_links(net, configuration[None])
    possible = needs.any(axis=1) & ~(needs & ~live).any(axis=1)  # an event with no used link cannot matter
    needs, up = needs[possible], 1 - kind.event_failure(net)[possible]
    table = kind.outcome_table(net, configuration, possible)

    # Two events matter only together if losing either one leaves the same table as losing the other.
    patterns = np.arange(len(table))
    groups: dict[bytes, list[int]] = {}
    for event in range(len(up)):
        groups.setdefault(table[patterns & ~(1 << event)].tobytes(), []).append(event)
    groups.pop(table.tobytes(), None)

    kept = np.zeros(1, np.int64)
    for group in groups.values():
        kept = np.concatenate([kept, kept | sum(1 << event for event in group)])
    merged = np.array([needs[group].any(axis=0) for group in groups.values()], bool).reshape(-1, len(live))
    return Events(merged, np.array([up[group].prod() for group in groups.values()]), table[kept])
