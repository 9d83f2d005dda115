"""All the nodes and links in a file, before any scenario has chosen among them."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.measured.keys import ReplayKeys
from relay_gym.scenario.measured.names import ROLES, in_natural_order, listed, matching
from relay_gym.scenario.measured.recordings import UNIT_NAMES, linear_values, stated_unit
from relay_gym.scenario.measured.traces import Trace
from relay_gym.scenario.schema import validated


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
        try:
            self.trace = trace = Trace(path, validated(ReplayKeys, given, "channel"))
            if trace.keys.unit is None:
                trace.keys = trace.keys.model_copy(update={"unit": self._likely_unit().lower()})
            self.unit = UNIT_NAMES.get(trace.keys.unit or "", "linear")
            self.links = self._heard_links()
        except ValueError as error:
            raise InputError(_in_flags(str(error))) from None
        self.nodes = in_natural_order({node for ends in self.links for node in ends if node is not None})

    def between(self, sender: str, receiver: str, *, is_gateway: bool = True) -> HeardLink | None:
        """The link, or failing that its reverse. A gateway also hears the links that name no receiver."""
        either_way = self.links.get((sender, receiver)) or self.links.get((receiver, sender))
        return either_way or (self.links.get((sender, None)) if is_gateway else None)

    def check_nodes(self, nodes: list[str], gateway: str) -> None:
        gateway_is_named = all(receiver is not None for _, receiver in self.links)
        for node in nodes + [gateway] * gateway_is_named:
            if node not in self.nodes:
                raise InputError(f"{self.path}: has no node {node!r}; it has {listed(self.nodes, 20)}")

    def _likely_unit(self) -> str:
        trace = self.trace
        if stated := stated_unit(trace, trace.series):
            return stated
        names = [trace.table.names[series.column] for series in trace.series]
        negative = any((trace.values(series) < 0).any() for series in trace.series)
        if matching(names, ("sin?r",)) or (negative and matching(names, (".*gain",))):
            return "dB"
        if not negative and matching(names, ROLES["value"][:1]):
            raise InputError(f"{self.path}: its RSSI is never negative, so may not be in dBm; give --unit")
        return "dBm" if negative else "linear"

    def _heard_links(self) -> dict[tuple[str, str | None], HeardLink]:
        links = {}
        for series in self.trace.series:
            if not series.sender:
                raise InputError(
                    f'{self.path}: no header names its nodes; head each column like "20 -> 0", or for a log '
                    "give the columns' positions, such as --columns time=0 from=1 to=2 value=3"
                )
            levels = linear_values(self.trace, series)
            if len(levels := levels[~np.isnan(levels)]):
                mean = float(levels.mean()) if self.unit == "linear" else units.decibels(levels.mean())
                links[series[:2]] = HeardLink(series.sender, series.receiver, mean, len(levels))
        if not links:
            raise InputError(f"{self.path}: no link has any values; choose the columns with --columns")
        rank = {node: i for i, node in enumerate(in_natural_order({n or "" for ends in links for n in ends}))}
        return {ends: links[ends] for ends in sorted(links, key=lambda ends: [rank[n or ""] for n in ends])}


def _in_flags(message: str) -> str:
    """A reader's message, with the flags of `scenario import` for the keys of [channel]."""
    message = re.sub(
        r"set channel\.columns = \{(\w+) = \.\.\.\} to", r"give --columns \1=COLUMN with", message
    )
    return re.sub(r"\bchannel\.(?!file)(\w+)(?: =)?", lambda key: "--" + key[1].replace("_", "-"), message)
