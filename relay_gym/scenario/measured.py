"""Replace the file names in a scenario by the measurements that they hold."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import values
from relay_gym.scenario.sections import Recording
from relay_gym.scenario.tables import read_table


def _locate(name: str | Path, folder: Path) -> Path:
    return folder / Path(str(name).strip().replace("\\", "/")).expanduser()


def load_reception_table(link: dict[str, Any], folder: Path) -> dict[str, Any]:
    table = link.get("table")
    if isinstance(table, Path) or (isinstance(table, str) and "[" not in table):
        return link | {"table": read_table(_locate(table, folder))[0].tolist()}
    return link


def load_recording(channel: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The channel table with its gains in memory and on the linear scale."""
    source, unit = channel.get("file"), values.keyword(channel.get("unit"))
    if source is None or isinstance(source, Recording) or unit not in (None, "linear", "db"):
        return channel
    header: list[str] = []
    if isinstance(source, str | Path):
        where = str(path := _locate(source, folder))
        gains, header = read_table(path)
    else:
        where = "channel.file"
        try:
            gains = np.array(source, dtype=float).reshape(len(source), -1)
        except (TypeError, ValueError):
            raise InputError("channel.file: give a file name, or an array of (steps, links)") from None
    if header and re.fullmatch(r"(?i)(|t|k|time.*|step|index|sample)( \D+)?", header[0]):
        gains = gains[:, 1:]
    if unit is None and any(re.search(r"(?i)(?<![a-z])db(?![a-z])", name) for name in header):
        raise InputError(f'{where}: the header mentions dB; set channel.unit = "dB" (or "linear")')
    if unit == "db":
        with np.errstate(over="ignore"):
            gains = 10 ** (gains / 10)
    bad = np.argwhere(~((gains >= 0) & (gains <= 1e30)))
    if len(bad):
        i, j = bad[0]
        fix = 'for decibels set channel.unit = "dB"' if gains[i, j] < 0 else "gains run from 0 to 1e30"
        raise InputError(f"{where}: data row {i + 1}, column {j + 1} has the gain {gains[i, j]:g}; {fix}")
    return channel | {"file": Recording(gains), "unit": "linear"}
