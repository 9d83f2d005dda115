"""All the nodes and links in a file, before any scenario has chosen among them."""

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.measured.keys import ReplayKeys
from relay_gym.scenario.measured.levels import UNIT_NAMES, linear_values, stated_unit
from relay_gym.scenario.measured.names import (
    ROLES,
    in_natural_order,
    listed,
    matching,
    quantity,
    unit_in_name,
)
from relay_gym.scenario.measured.traces import Series, Trace
from relay_gym.schema import validated


class HeardLink(NamedTuple):
    sender: str
    receiver: str | None  # None where the file does not say; that is then the gateway
    mean: float  # averaged as powers, in the survey's unit
    samples: int

    def __str__(self) -> str:
        return self.sender if self.receiver is None else f"{self.sender} -> {self.receiver}"


class Survey:
    """`given` holds keys of [channel] for reading the file. Without a `unit`, the file suggests one."""

    def __init__(self, path: Path, given: dict[str, Any]) -> None:
        self.path, self.given = path, given
        self.trace = trace = Trace(path, validated(ReplayKeys, given, "channel"))
        self._unreadable: dict[tuple[str, str | None], InputError] = {}
        series = self._signal_strengths()
        if trace.keys.unit is None:
            trace.keys = trace.keys.model_copy(update={"unit": self._likely_unit(series).lower()})
        self.unit = UNIT_NAMES.get(trace.keys.unit or "", "linear")
        self.links = self._heard_links(series)
        self.nodes = in_natural_order({node for ends in self.links for node in ends if node is not None})

    def between(self, sender: str, receiver: str, *, is_gateway: bool = True) -> HeardLink | None:
        """The link, or failing that its reverse. A gateway also hears the links that name no receiver."""
        either_way = self.links.get((sender, receiver)) or self.links.get((receiver, sender))
        return either_way or (self.links.get((sender, None)) if is_gateway else None)

    def level(self, link: HeardLink) -> float:
        """The link's mean as a linear number: in mW, or a gain."""
        return link.mean if self.unit == "linear" else 10 ** (link.mean / 10)

    def check_nodes(self, nodes: list[str], gateway: str) -> None:
        for ends, error in self._unreadable.items():
            if set(ends) <= {*nodes, gateway, None}:
                raise error
        gateway_is_named = all(receiver is not None for _, receiver in self.links)
        for node in nodes + [gateway] * gateway_is_named:
            if node not in self.nodes:
                raise InputError(f"{self.path}: has no node {node!r}; it has {listed(self.nodes, 20)}")

    def _signal_strengths(self) -> list[Series]:
        """Where some columns are named as an RSSI or an SNR, the others are no links unless they name one."""
        trace, names = self.trace, self.trace.table.names
        if isinstance(trace.keys.columns, list) or not any(quantity(names[s.column]) for s in trace.series):
            return trace.series
        others = [s.column for s in trace.series if not quantity(names[s.column]) and s.receiver is None]
        if others:
            trace.table.note(f"{listed([names[j] for j in others], 4)} are left out, as no RSSI or SNR")
        return [series for series in trace.series if series.column not in others]

    def _likely_unit(self, links: list[Series]) -> str:
        trace = self.trace
        names = [trace.table.names[series.column] for series in links]
        if stated := stated_unit(trace, links) or ("dBm" if any(map(unit_in_name, names)) else None):
            return stated
        negative = False
        for series in links:
            with contextlib.suppress(InputError):  # which is kept for when the link is chosen
                negative |= bool((trace.values(series) < 0).any())
        if {*map(quantity, names)} == {"db"} or (negative and matching(names, (".*gain",))):
            unit = "dB"
        elif not negative and matching(names, ROLES["value"][:1]):
            raise InputError(f"{self.path}: its RSSI is never negative, so may not be in dBm; give --unit")
        else:
            unit = "dBm" if negative else "linear"
        trace.table.note(f"states no unit, so its values are taken as {unit}; --unit sets it")
        return unit

    def _heard_links(self, candidates: list[Series]) -> dict[tuple[str, str | None], HeardLink]:
        links = {}
        for series in candidates:
            if not series.sender:
                raise InputError(
                    f'{self.path}: no header names its nodes; head each column like "20 -> 0", or for a log '
                    "give the positions of the columns it has, as in --columns time=0 from=1 to=2 value=3"
                )
            try:
                levels = linear_values(self.trace, series)
            except InputError as error:  # only a scenario that uses this link is refused
                self._unreadable[series[:2]] = error
                continue
            if len(levels := levels[~np.isnan(levels)]):
                mean = float(levels.mean()) if self.unit == "linear" else units.decibels(levels.mean())
                links[series[:2]] = HeardLink(series.sender, series.receiver, mean, len(levels))
        if self._unreadable:
            first = next(iter(self._unreadable.values()))
            if not links:
                raise first
            senders = in_natural_order({sender for sender, _ in self._unreadable})
            self.trace.table.notes.append(f"links from {listed(senders)} are left out. {first}")
        if not links:
            raise InputError(f"{self.path}: no link has any values; choose the columns with --columns")
        rank = {node: i for i, node in enumerate(in_natural_order({n or "" for ends in links for n in ends}))}
        return {ends: links[ends] for ends in sorted(links, key=lambda ends: [rank[n or ""] for n in ends])}


def in_flags(message: str) -> str:
    """A reader's message, with the flags of `scenario import` for the keys of [channel]."""
    message = re.sub(
        r"set channel\.columns = \{(\w+) = \.\.\.\} to", r"give --columns \1=COLUMN with", message
    )
    message = re.sub(
        r"(?<=channel\.missing) = \[(.*?)\]",
        lambda marks: f" {marks[1].replace(',', '')}".rstrip() or " with no value",
        message,
    )
    return re.sub(r"\bchannel\.(?!file)(\w+)(?: =)?", lambda key: "--" + key[1].replace("_", "-"), message)
