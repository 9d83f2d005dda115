"""A frame as text."""

import sys

import numpy as np

from relay_gym.render.frame import Frame
from relay_gym.scenario import Scenario

_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"


def _bars() -> str:
    """Eight rising marks that standard output can print."""
    try:
        _BARS.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return _ASCII_BARS
    return _BARS


def describe(scenario: Scenario, frame: Frame, traces: list[float]) -> str:
    bank = f"  bank {frame.level:.2f} of {scenario.bank.capacity:g}" if scenario.bank else ""
    lines = [f"step {frame.time}  Tr P {frame.trace:.4g}{bank}"]
    roles = ["recovered" if ok else "missing" for ok in frame.recovered] + frame.operations
    ends: dict[int | None, str] = {None: "gateway"}
    ends.update(enumerate(frame.names))
    for t, (name, role) in enumerate(zip(frame.names, roles, strict=True)):
        links = (f"-> {ends[k.receiver]} {k.quality} {k.fate}" for k in frame.links if k.sender == t)
        lines.append(f"{name:<4}power {frame.power[t]:<6.2f}{role:<12}{'  '.join(links)}")
    heights = np.log(np.maximum(traces[-60:], 1e-300))
    heights = (heights - heights.min()) / max(np.ptp(heights), 1e-9)
    bars = _bars()
    return "\n".join([*lines, "Tr P " + "".join(bars[int(7.99 * height)] for height in heights)]) + "\n"
