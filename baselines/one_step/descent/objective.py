"""The exact objective for one state and configuration, and its derivatives.

A configuration rests on independent events. Event e needs all of its links, and shares none with another:

    1 - q_e = (1 - down_e) * product over its links k of (1 - loss_k)
    objective = sum over patterns x of cost[outcome(x)] * product over e of (1 - q_e if x_e else q_e)

That is multilinear in the q, so averaging out one event at a time evaluates it in 2^events steps, and the
partial sums give every derivative.

A *candidate* is a row of the relays' operations. Under one-hop XOR the events are the packets, and follow
from it. For any other relaying they are looked up in `EventTables`, at the index that ends the row.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.model.knowledge import Belief
from relay_gym.model.links import Links
from relay_gym.model.reception import link_loss
from relay_gym.model.relaying.patterns import mean_over_patterns
from relay_gym.model.relaying.xor import recovery_table
from relay_gym.runtime.jit import compiled, inlined, span

UNUSED = -1  # the event of a link that none needs


class EventTables(NamedTuple):
    """The events of some configurations, and the outcome of each pattern of them."""

    events: np.ndarray  # (configurations,) how many
    of_link: np.ndarray  # (configurations, links) the event that needs each link
    down: np.ndarray  # (configurations, most events) the chance of failure when no link fails
    column: np.ndarray  # (configurations, 2^most events) each pattern's outcome, in a table of costs


NO_TABLES = EventTables(
    np.empty(0, np.int64), np.empty((0, 0), np.int64), np.empty((0, 0)), np.empty((0, 0), np.int32)
)


class Case(NamedTuple):
    """State s of a `Problem`, with the candidate that was loaded last."""

    links: Links
    belief: Belief
    s: int
    events: int
    spend: float
    cap: np.ndarray  # (transmitters,)


class Losses(NamedTuple):
    """Loss probabilities at the powers last tried, and how the objective depends on them."""

    link: np.ndarray  # (links,)
    slope: np.ndarray  # (links,) in the sender's amplitude
    bend: np.ndarray  # (links,) second derivative
    link_weight: np.ndarray  # (links,) d objective / d link loss
    of_link: np.ndarray  # (links,) as in `EventTables`
    down: np.ndarray  # (most events,) likewise
    event: np.ndarray  # (most events,) q
    event_weight: np.ndarray  # (most events,) d objective / d q


class Patterns(NamedTuple):
    """Tables over the patterns of events."""

    recovered: np.ndarray  # (2^events,) masks of sensors
    partial: np.ndarray  # from index 2^e: the mean cost given the fates of the first e events
    chance: np.ndarray  # (2^events,)


def pattern_space(events: int) -> Patterns:
    size = 2**events
    return Patterns(np.zeros(size, np.uint16), np.zeros(2 * size), np.zeros(size))


def loss_space(links: Links, tables: EventTables = NO_TABLES) -> Losses:
    count = len(links.sender)
    events = tables.down.shape[1] if len(tables.events) else len(links.failure)
    link, slope, bend, link_weight = np.zeros((4, count))
    down, event, event_weight = np.zeros((3, events))
    return Losses(link, slope, bend, link_weight, np.zeros(count, np.int64), down, event, event_weight)


def objective_space(links: Links, tables: EventTables = NO_TABLES) -> tuple[Losses, Patterns]:
    losses = loss_space(links, tables)
    return losses, pattern_space(len(losses.event))


@compiled
def load_costs(sensors: int, configuration: np.ndarray, cost: np.ndarray, patterns: Patterns) -> None:
    """Under one-hop XOR, give each pattern of packets the cost of the set that it recovers."""
    size = 1 << (sensors + len(configuration))
    recovery_table(sensors, configuration, patterns.recovered)
    leaves = patterns.partial[size:]
    for x in span(0, size):
        leaves[x] = cost[patterns.recovered[x]]


@inlined
def load_packets(links: Links, configuration: np.ndarray, losses: Losses) -> None:
    """Under one-hop XOR, a relay's packet needs its own link and those from its inputs."""
    for t in span(0, len(links.failure)):
        losses.of_link[t], losses.down[t] = t, links.failure[t]
    for relay in range(len(configuration)):
        t = links.sensors + relay
        if configuration[relay] == 0:
            losses.of_link[t], losses.down[t] = UNUSED, 1.0
        for k in range(links.first[relay], links.first[relay + 1]):
            losses.of_link[k] = t if configuration[relay] >> links.sender[k] & 1 else UNUSED


@inlined
def load_row(tables: EventTables, row: int, cost: np.ndarray, losses: Losses, patterns: Patterns) -> int:
    """Load the events of one row of the tables and the costs of their patterns. Returns their count."""
    events = tables.events[row]
    for k in span(0, len(losses.of_link)):
        losses.of_link[k] = tables.of_link[row, k]
    for e in span(0, events):
        losses.down[e] = tables.down[row, e]
    leaves = patterns.partial[1 << events :]
    for x in span(0, 1 << events):
        leaves[x] = cost[np.uint64(tables.column[row, x])]
    return events


@inlined
def load_candidate(
    links: Links,
    tables: EventTables,
    candidate: np.ndarray,
    cost: np.ndarray,
    losses: Losses,
    patterns: Patterns,
) -> int:
    """As `load_row`, for a candidate of either kind."""
    if len(tables.events):
        return load_row(tables, candidate[-1], cost, losses, patterns)
    load_packets(links, candidate, losses)
    load_costs(links.sensors, candidate, cost, patterns)
    return len(links.failure)


@inlined
def event_losses(events: int, loss: np.ndarray, losses: Losses) -> None:
    """Fill in q from these losses of the links."""
    q = losses.event
    for e in span(0, events):
        q[e] = losses.down[e]
    for k in span(0, len(loss)):
        event = losses.of_link[k]
        if event >= 0:
            q[event] += (1 - q[event]) * loss[k]


@inlined
def cost_and_slopes_at(case: Case, amplitude: np.ndarray, losses: Losses, patterns: Patterns) -> float:
    """The objective at amplitudes sqrt(power). It fills in every link's loss and its derivatives."""
    links, belief, s = case.links, case.belief, case.s
    for k in span(0, len(links.sender)):
        found = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude[links.sender[k]])
        losses.link[k], losses.slope[k], losses.bend[k] = found
    event_losses(case.events, losses.link, losses)
    return mean_over_patterns(losses.event[: case.events], patterns.partial)


@inlined
def _event_losses_at(case: Case, amplitude: np.ndarray, losses: Losses) -> None:
    """Fill in q alone, which takes only the links that are used and no derivatives."""
    sender, belief, s, q = case.links.sender, case.belief, case.s, losses.event
    for e in span(0, case.events):
        q[e] = losses.down[e]
    for k in span(0, len(sender)):
        event = losses.of_link[k]
        if event >= 0:
            loss = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude[sender[k]])[0]
            q[event] += (1 - q[event]) * loss


@inlined
def cost_at(case: Case, amplitude: np.ndarray, losses: Losses, patterns: Patterns) -> float:
    """The objective at amplitudes sqrt(power)."""
    _event_losses_at(case, amplitude, losses)
    return mean_over_patterns(losses.event[: case.events], patterns.partial)


@inlined
def bound_at(case: Case, amplitude: np.ndarray, losses: Losses, patterns: Patterns) -> float:
    """No amplitudes up to these have a lower objective.

    That is `cost_at` if no success ever hurts. But a relay that hears one more input may send a blend that
    is worth less, so an event counts as failed wherever that would be better.
    """
    _event_losses_at(case, amplitude, losses)
    q, partial = losses.event, patterns.partial
    for event in range(case.events - 1, -1, -1):
        size, fails = np.uint64(1 << event), q[event]
        for x in span(1 << event, 2 << event):
            failed = partial[x + size]
            partial[x] = min(failed, fails * failed + (1 - fails) * partial[x + size + size])
    return partial[1]


@inlined
def weigh_links(events: int, losses: Losses) -> None:
    """Fill `link_weight` from `event_weight`, which is used up. A link counts if its event's others work."""
    weight, factor, count = losses.link_weight, losses.event_weight, len(losses.link)
    for e in span(0, events):
        factor[e] *= 1 - losses.down[e]
    for k in span(0, count):
        weight[k] = 0.0
        event = losses.of_link[k]
        if event >= 0:
            weight[k] = factor[event]
            factor[event] *= 1 - losses.link[k]
    for e in span(0, events):
        factor[e] = 1.0
    for k in range(count - 1, -1, -1):
        event = losses.of_link[k]
        if event >= 0:
            weight[k] *= factor[event]
            factor[event] *= 1 - losses.link[k]
