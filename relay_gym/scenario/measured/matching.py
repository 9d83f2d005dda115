"""Which of a file's links is which of the scenario's."""

import re
from typing import NamedTuple

from relay_gym.errors import InputError
from relay_gym.scenario.links import Hop, Node
from relay_gym.scenario.measured.names import (
    ROLES,
    Words,
    in_natural_order,
    link_spellings,
    link_words,
    listed,
    matching,
    node_spellings,
    words,
)
from relay_gym.scenario.measured.traces import Series, Trace

LINK_ORDER = "sensors, relays, then each relay's listening links"


class Match(NamedTuple):
    series: Series
    reciprocal: bool = False  # the series is of the other direction


def match_links(trace: Trace, hops: list[Hop]) -> list[Match | None]:
    """A series for each hop: by its nodes in a log; else by the columns' names, or failing that in order.

    A hop between named nodes whose stated gain is 0 need not be in the file, and has None if it is not.
    """
    if trace.is_log:
        return _from_log(trace, hops)
    by_name: dict[int, Match] = {}
    if not isinstance(trace.keys.columns, list):
        from_zero, from_one = _by_name(trace, hops, first=0), _by_name(trace, hops, first=1)
        names = [trace.table.names[series.column] for series in trace.series]
        counts_from_zero = any(re.search(r"(?i)\b(sensor|relay|s|r)[ _]?0", name) for name in names)
        by_name = from_zero
        if len(from_one) > len(from_zero) and not counts_from_zero:
            trace.table.note("its sensors and relays are taken to count from 1")
            by_name = from_one
    return _rest_in_order(trace, hops, by_name)


def _may_be_absent(hop: Hop) -> bool:
    return hop.gain == 0 and hop.sender.name is not None


def _from_log(trace: Trace, hops: list[Hop]) -> list[Match | None]:
    heard = {(series.sender, series.receiver): series for series in trace.series if trace.has_values(series)}
    matches: list[Match | None] = []
    for hop in hops:
        ends = _name_in_log(trace, hop.sender), _name_in_log(trace, hop.receiver)
        forward, backward = heard.get((ends[0] or "", ends[1])), heard.get((ends[1] or "", ends[0]))
        series = forward or backward
        if series is None and not _may_be_absent(hop):
            receivers = [receiver for sender, receiver in heard if sender == ends[0]]
            raise InputError(
                f"{trace.table.source}: has no values for the link {hop} in either direction; "
                f"{hop.sender} was heard by {listed(receivers) or 'no node'}. "
                "Choose other nodes or `listens`, or give that link the gain 0"
            )
        matches.append(series and Match(series, reciprocal=forward is None))
    return matches


def _name_in_log(trace: Trace, node: Node) -> str | None:
    receivers = {series.receiver for series in trace.series}
    if node.role == "gateway" and len(receivers) == 1 and (node.name is None or receivers == {None}):
        return receivers.pop()
    nodes = {series.sender for series in trace.series} | {name for name in receivers if name}
    if node.name in nodes:
        if others := [name for name in nodes if name != node.name and words(name) == words(node.name)]:
            trace.table.note(f"{listed(others)} is taken as another node than {node.name!r}")
        return node.name
    alike = [name for name in nodes if link_words(name) in node_spellings(node)]
    if node.name is None and len(alike) == 1:
        return alike[0]
    key = "radio.gateway" if node.role == "gateway" else f"{node.role}s[{node.number}].node"
    problem = f"has no node {node.name!r}" if node.name else "is a log, so each node needs its name there"
    known = listed(in_natural_order(nodes))
    raise InputError(f"{key}: {trace.table.source} {problem}; give one of {known}")


def _by_name(trace: Trace, hops: list[Hop], first: int) -> dict[int, Match]:
    """The hops, by index, that a column is named for."""
    names = [trace.table.names[series.column] for series in trace.series]
    named: dict[Words, list[Series]] = {}
    for name, series in zip(names, trace.series, strict=True):
        named.setdefault(link_words(name), []).append(series)
    matches = {}
    for index, hop in enumerate(hops):
        forward, backward = (
            [series for spelling in spellings for series in named.get(spelling, [])]
            for spellings in link_spellings(hop, first)
        )
        if len(found := forward or backward) > 1:
            raise InputError(
                f"{trace.table.source}: {listed([trace.table.names[each.column] for each in found])} all "
                f"name the link {hop}; list those to use as channel.columns = [...]: {LINK_ORDER}"
            )
        if found:
            # "relay 0 hears sensor 1" is not a measurement of the other direction.
            has_direction = found[0].receiver is not None or hop.sender.name is not None
            matches[index] = Match(found[0], reciprocal=not forward and has_direction)
    if names == [str(j) for j in range(len(names))] and len(matches) < len(hops):
        return {}  # pandas numbered the columns, and some numbers happen to be nodes
    return matches


def _rest_in_order(trace: Trace, hops: list[Hop], by_name: dict[int, Match]) -> list[Match | None]:
    """Give the hops that no column is named for the remaining columns, where that cannot be a mix-up."""
    table = trace.table
    wanting = [i for i, hop in enumerate(hops) if i not in by_name and not (by_name and _may_be_absent(hop))]
    used = {match.series.column for match in by_name.values()}
    spare = [series for series in trace.series if series.column not in used]
    names = [table.names[series.column] for series in spare]
    if len(wanting) == 1 and len(strengths := matching(names, ROLES["value"][:-1])) == 1 and not by_name:
        spare, names = [spare[strengths[0]]], [names[strengths[0]]]
    chosen = isinstance(trace.keys.columns, list)
    in_place = all(trace.series[index : index + 1] == [match.series] for index, match in by_name.items())
    if not in_place and len({link_words(name)[:-1] for name in names}) == 1 and len(set(names)) == len(names):
        spare = [spare[names.index(name)] for name in in_natural_order(names)]  # "listen 0" first
        names = [table.names[series.column] for series in spare]
    all_listening = all(hops[index].receiver.role == "relay" for index in wanting)
    has_nodes = any(hops[index].sender.name for index in wanting)
    names_others = has_nodes and any(
        series.receiver or (by_name and series.sender.isdigit()) for series in spare
    )
    unclear = names_others or not (in_place or all_listening or len(wanting) == 1)
    if wanting and not chosen and (unclear or (by_name and len(spare) != len(wanting))):
        raise InputError(
            f"{table.source}: no column is named for the link {hops[wanting[0]]}; head one so, "
            f"or list the columns as channel.columns = [...]: {LINK_ORDER}. It has {listed(table.names)}"
        )
    if wanting and len(spare) != len(wanting):
        raise InputError(
            f"{table.source}: has {len(spare)} columns of gains; give {len(hops)}, one for each link that is "
            f"not perfect: {LINK_ORDER}. Or choose with channel.columns: a list in that order, or for a log "
            "{time = 0, from = 1, to = 2, value = 3}"
        )
    if wanting and any(names) and not chosen and len(hops) > 1:
        table.note(f"the columns {listed(names)} were taken in order: {LINK_ORDER}")
    matches = by_name | {index: Match(series) for index, series in zip(wanting, spare, strict=False)}
    return [matches.get(index) for index in range(len(hops))]
