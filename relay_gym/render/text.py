"""A frame as text."""

import sys
import textwrap

import numpy as np

from relay_gym.evaluation.playing import cost_name
from relay_gym.model.network import network
from relay_gym.render.frame import Frame, power_in_words, supply_in_words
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


def _node_columns(scenario: Scenario, frame: Frame) -> list[list[str]]:
    """Each node's name, power, any battery, and what it did."""
    columns = [frame.names, [f"power {power_in_words(scenario, power)}" for power in frame.power]]
    if (limits := network(scenario).limits).per_node:
        shares = frame.level / limits.capacity
        columns.append([f"battery {share:4.0%}" for share in shares])
    roles = [
        "recovered" if ok else "idle" if idle else "missing"
        for ok, idle in zip(frame.recovered, frame.idle, strict=False)
    ]
    return [*columns, roles + [textwrap.shorten(each, _LONGEST_OPERATION) for each in frame.operations]]


def describe(scenario: Scenario, frame: Frame, costs: list[float]) -> str:
    """The step in WIDTH columns: a row for each node with its links, and the recent `costs` as bars."""
    label = cost_name(scenario)
    lines = _filled([f"step {frame.time}", f"{label} {frame.cost:.4g}", *supply_in_words(scenario, frame)])
    columns = _node_columns(scenario, frame)
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    ends: dict[int | None, str] = {None: "gateway"}
    ends.update(enumerate(frame.names))
    for node, cells in enumerate(zip(*padded, strict=True)):
        links = [f"-> {ends[k.receiver]} {k.quality} {k.fate}" for k in frame.links if k.sender == node]
        row = "  ".join(cells)
        lines += _filled([row, *links], indent=len(row) + 2)
    heights = np.log(np.maximum(costs[-_HISTORY:], 1e-300))
    heights = (heights - heights.min()) / max(np.ptp(heights), 1e-9)
    bars = _bars()
    return "\n".join([*lines, f"{label} " + "".join(bars[int(7.99 * height)] for height in heights)]) + "\n"
