"""The configurations to choose from, with their events and outcomes. They depend only on the network."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.objective import (
    UNUSED,
    EventTables,
    Losses,
    Patterns,
    event_losses,
    load_row,
    objective_space,
)
from baselines.one_step.problem import WHOLE_MASK, among
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.relaying import Relaying
from relay_gym.model.relaying.events import Events, fewest_events
from relay_gym.model.relaying.patterns import mean_over_patterns
from relay_gym.runtime.jit import kernel
from relay_gym.runtime.threads import in_parallel

Flags = tuple[bool, ...]  # in place of an array, as the key of a cache
_SUMS_A_THREAD = 2000  # the fewest that are worth waking one for


class Choices(NamedTuple):
    """Configurations, no two of which have the same outcomes on the same events."""

    configuration: np.ndarray  # (choices, relays)
    needed: np.ndarray  # (choices, transmitters) whether a node's power can matter
    tables: EventTables
    outcomes: np.ndarray  # ascending: what the columns of `tables` stand for

    def cheapest(self, net: Network, cost: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (states, points) best choices and their expected costs.

        Args:
            cost: (states, outcomes).
            loss: (states, points, links) probabilities.
        """
        cost, loss = (np.require(part, float, ["C", "W"]) for part in (cost, loss))
        out = np.zeros(loss.shape[:2], np.int64), np.full(loss.shape[:2], np.inf)

        def work(start: int, stop: int) -> None:
            _cheapest(self.tables, cost, loss, objective_space(net.links, self.tables), out, start, stop)

        in_parallel(work, len(loss), 1 + _SUMS_A_THREAD // (loss.shape[1] * len(self.configuration)))
        return out


@kernel
def _cheapest(
    tables: EventTables,
    cost: np.ndarray,
    loss: np.ndarray,
    room: tuple[Losses, Patterns],
    out: tuple[np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    (losses, patterns), (choice, least) = room, out
    for s in range(start, stop):
        for row in range(len(tables.events)):
            events = load_row(tables, row, cost[s], losses, patterns)
            for point in range(loss.shape[1]):
                event_losses(events, loss[s, point], losses)
                value = mean_over_patterns(losses.event[:events], patterns.partial)
                if value < least[s, point]:
                    choice[s, point], least[s, point] = row, value


def live_links(net: Network, belief: Belief) -> Flags:
    """The links that the scenario has, and any others to which one of these states gives a gain."""
    return tuple(((net.fading.mean > 0) | belief.scale.any(axis=0)).tolist())


def _needed(net: Network, events: Events) -> np.ndarray:
    return np.bincount(net.links.sender, events.needs.any(axis=0), net.transmitters) > 0


def _distinct(
    net: Network, kind: Relaying, options: Iterable[Iterable[int]], live: np.ndarray
) -> Iterator[tuple[np.ndarray, Events]]:
    """Each combination of the relays' options with its events, unless an earlier one has the same."""
    seen = set()
    for words in itertools.product(*options):
        configuration = np.array(words, np.int64)
        events = fewest_events(net, kind, configuration, live)
        if (key := tuple(part.tobytes() for part in events)) not in seen:
            seen.add(key)
            yield configuration, events


def _tabulate(net: Network, found: list[tuple[np.ndarray, Events]]) -> Choices:
    configurations, each = zip(*found, strict=True)
    counts = np.array([len(events.up) for events in each], np.int64)
    outcomes = np.unique(np.concatenate([events.outcomes for events in each]))
    of_link = np.full((len(each), len(net.links.sender)), UNUSED, np.int64)
    down, column = np.zeros((len(each), counts.max())), np.zeros((len(each), 1 << counts.max()), np.int32)
    for row, (needs, up, table) in enumerate(each):
        event, link = np.nonzero(needs)
        of_link[row, link], down[row, : len(up)] = event, 1 - up
        column[row, : len(table)] = np.searchsorted(outcomes, table)
    needed = np.array([_needed(net, events) for events in each])
    return Choices(np.array(configurations), needed, EventTables(counts, of_link, down, column), outcomes)


def _options(net: Network, kind: Relaying, held: tuple[int, ...] | None) -> list[np.ndarray]:
    """The operations of each relay."""
    if held is not None:
        return [np.array([word], np.int64) for word in held]
    return [kind.operations(net, relay) for relay in range(net.relays)]


@functools.lru_cache(maxsize=64)
def list_choices(net: Network, kind: Relaying, live: Flags, held: tuple[int, ...] | None = None) -> Choices:
    """Every configuration, or only the one that is `held`, if just the `live` links can deliver."""
    return _tabulate(net, list(_distinct(net, kind, _options(net, kind, held), np.array(live))))


@functools.lru_cache(maxsize=8)
def list_alone(net: Network, kind: Relaying) -> list[Choices]:
    """Each relay's operations, were it and the sensors that it hears alone."""
    result = []
    for relay, heard in enumerate(net.heard):
        live = np.isin(np.arange(len(net.links.sender)), [*heard, net.sensors + relay])
        live[net.links.first[relay] : net.links.first[relay + 1]] = True
        options = [kind.operations(net, relay) if other == relay else [0] for other in range(net.relays)]
        result.append(_tabulate(net, list(_distinct(net, kind, options, live))))
    return result


def _options_among(
    net: Network, options: list[np.ndarray], members: np.ndarray, cut: bool
) -> list[list[int]]:
    """The options whose inputs are all scheduled; with `cut`, each without its inputs that are not."""
    result = []
    for relay, words in enumerate(options):
        kept = among(net, np.repeat(words[:, None], net.relays, axis=1), members[None])[:, relay]
        kept = kept[(kept != 0) & (cut | (kept == words))]
        result.append(kept.tolist() if members[net.sensors + relay] else [0])
    return result


@functools.lru_cache(maxsize=64)
def list_scheduled(
    net: Network, kind: Relaying, live: Flags, held: tuple[int, ...] | None, rule: int
) -> list[Choices]:
    """As `list_choices`, for each set of nodes that fits the slots, from the smallest up.

    A choice counts only for the set of exactly the nodes that it needs.
    """
    nodes, options, result = range(net.transmitters), _options(net, kind, held), []
    for size in range(net.limits.slots + 1):
        for members in (np.isin(nodes, each) for each in itertools.combinations(nodes, size)):
            own = _options_among(net, options, members, cut=held is not None and rule != WHOLE_MASK)
            found = _distinct(net, kind, own, np.array(live) & members[net.links.sender])
            if exact := [each for each in found if (_needed(net, each[1]) == members).all()]:
                result.append(_tabulate(net, exact))
    return result
