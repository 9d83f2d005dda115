"""A frame as text."""

import sys
import textwrap

import numpy as np

from relay_gym.evaluation.playing import cost_name
from relay_gym.model.network import network
from relay_gym.render.frame import (
    Frame,
    link_strengths,
    power_in_words,
    quality_in_words,
    shows_ages,
    supply_in_words,
)
from relay_gym.scenario import Scenario

WIDTH = 80
_HISTORY = 60  # steps
_LONGEST_OPERATION = 30  # characters
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"


def _bars() -> str:
    """Eight rising marks that standard output can print."""
    try:
        _BARS.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return _ASCII_BARS
    return _BARS


def _filled(parts: list[str], indent: int = 0) -> list[str]:
    """The parts side by side, on as many lines as they need."""
    lines = [parts[0]]
    for part in parts[1:]:
        if len(lines[-1]) + 2 + len(part) <= WIDTH:
            lines[-1] += "  " + part
        else:
            lines.append(" " * min(indent, WIDTH - len(part)) + part)
    return lines


def _as_bars(heights: np.ndarray) -> str:
    """Heights from 0 to 1."""
    bars = _bars()
    return "".join(bars[int(7.99 * height)] for height in heights)


def _node_columns(scenario: Scenario, frame: Frame) -> list[list[str]]:
    """Each node's name, any age, power and battery, and what it did."""
    net, columns = network(scenario), [frame.names]
    if shows_ages(scenario):
        columns.append([f"age {age}" for age in frame.age] + [""] * net.relays)
    if scenario.has_power:
        columns.append([f"power {power_in_words(scenario, power)}" for power in frame.power])
    if net.limits.per_node:
        columns.append([f"battery {share:4.0%}" for share in frame.level / net.limits.capacity])
    roles = [
        "recovered" if ok else "in a blend" if blended else "idle" if idle else "missing"
        for ok, blended, idle in zip(frame.recovered, frame.blended, frame.idle, strict=False)
    ]
    return [*columns, roles + [textwrap.shorten(each, _LONGEST_OPERATION) for each in frame.operations]]


def _link_parts(scenario: Scenario, frame: Frame) -> list[list[str]]:
    """For each node, its links. With channels those are bars of how good each is, and the one in use."""
    parts: list[list[str]] = [[] for _ in frame.names]
    if network(scenario).channels:
        strengths = link_strengths(scenario, frame).reshape(len(parts), -1)
        parts = [textwrap.wrap(f"links {_as_bars(own)}", WIDTH // 2) for own in strengths]
    for link in frame.links:
        end = "gateway" if link.receiver is None else frame.names[link.receiver]
        end = end if link.channel is None else f"channel {link.channel}"
        parts[link.sender].append(f"-> {end} {quality_in_words(scenario, link.gain)} {link.fate}")
    return parts


def describe(scenario: Scenario, frame: Frame, costs: list[float]) -> str:
    """The step in WIDTH columns: a row for each node with its links, and the recent `costs` as bars."""
    label = cost_name(scenario)
    lines = _filled([f"step {frame.time}", f"{label} {frame.cost:.4g}", *supply_in_words(scenario, frame)])
    padded = []
    for column in _node_columns(scenario, frame):
        width = max(map(len, column))
        padded.append([cell.ljust(width) for cell in column])
    for *cells, links in zip(*padded, _link_parts(scenario, frame), strict=True):
        row = "  ".join(cells)
        lines += _filled([row, *links], indent=len(row) + 2)
    heights = np.log(np.maximum(costs[-_HISTORY:], 1e-300))
    heights = (heights - heights.min()) / max(np.ptp(heights), 1e-9)
    return "\n".join([*lines, f"{label} {_as_bars(heights)}"]) + "\n"
