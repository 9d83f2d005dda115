"""The errors in a scheduler's model. They were fixed before anything was measured, and are not to be tuned.

In each, the believed scenario and the true one differ in the links alone. The gateway's filter is right in
both, as it sees which packets arrive.
"""

from collections.abc import Callable
from typing import NamedTuple

import baselines
from agents.studies.board import OFFICIAL, Board
from agents.studies.comparison import OUTSIDE
from agents.studies.resolve import SCHEDULER
from relay_gym import Scenario

PRESETS = ("paper-one-relay", "battery")
_CORRELATION = 0.9  # of a link's amplitude from step to step; at the presets' 0, a late gain tells nothing


def _reception(preset: Scenario) -> tuple[Scenario, Scenario]:
    """QPSK is BPSK at half the SNR. Lower gains would be no error, as the scheduler measures those."""
    return preset, Scenario.load(preset, link={"reception": "qpsk"})


def _packet_length(preset: Scenario) -> tuple[Scenario, Scenario]:
    """More bits would also quantise more finely, so neither side has quantisation noise."""
    believed = Scenario.load(preset, link={"quantizer": "none"})
    return believed, Scenario.load(believed, link={"bits": 5 * preset.link.bits})


def _relay_down(preset: Scenario) -> tuple[Scenario, Scenario]:
    relays = [
        relay.model_dump(exclude_defaults=True) | {"failure_probability": 0.5} for relay in preset.relays
    ]
    return preset, Scenario.load(preset, relays=relays)


def _late_gains(preset: Scenario) -> tuple[Scenario, Scenario]:
    """The scheduler knows the correlation, and takes the last step's gains for this one's."""
    believed = Scenario.load(preset, channel={"correlation": _CORRELATION})
    return believed, Scenario.load(believed, channel={"knowledge": "delayed", "delay": 1})


# From a preset, each makes the believed scenario and the true one.
ERRORS: dict[str, Callable[[Scenario], tuple[Scenario, Scenario]]] = {
    "reception": _reception,
    "long-packets": _packet_length,
    "relay-down": _relay_down,
    "late-gains": _late_gains,
}


class Case(NamedTuple):
    preset: str
    error: str
    believed: Scenario
    true: Scenario

    @classmethod
    def of(cls, preset: str, error: str) -> "Case":
        believed, true = ERRORS[error](Scenario.load(preset))
        return cls(preset, error, believed, Scenario.load(true, name=f"{preset}-{error}"))

    def best_scheduler(self) -> str:
        """The first on the preset's official leaderboard that runs in both scenarios."""
        usable = set(baselines.names(self.believed)) & set(baselines.names(self.true)) - set(OUTSIDE)
        ranking = Board.read(OFFICIAL / f"{self.preset}.npz").rows
        return next(name for name, row in ranking.items() if row["kind"] == SCHEDULER and name in usable)
