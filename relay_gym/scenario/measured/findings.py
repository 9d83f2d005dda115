"""What reading a scenario's files found and assumed. `scenario check` prints it."""

from dataclasses import dataclass, field
from typing import NamedTuple


class MeasuredLink(NamedTuple):
    link: str  # such as "20 -> 0"
    mean: float  # over the values present, averaged as powers, in `unit`
    unit: str  # the file's: "dBm", "dB" or "linear"
    samples: int  # values present
    gaps: float  # the share of steps with no value
    reciprocal: bool  # measured only in the other direction


@dataclass
class Findings:
    links: list[MeasuredLink] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was assumed
    warnings: list[str] = field(default_factory=list)  # what is valid but likely a mistake
