"""A trained agent as plain arrays and a JSON description, in one .npz file with no pickle."""

import dataclasses
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.learners.settings import Settings
from agents.runs.storage import atomic, from_json, to_json
from relay_gym.errors import InputError
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_DESCRIPTION = "description.json"


def shape_of(scenario: Scenario) -> dict[str, Any]:
    """All that fixes the meaning of observations and actions."""
    net = network(scenario)
    return {
        "states": net.states,
        "sensors": net.sensors,
        "listens": net.heard,
        "perfect_links": np.flatnonzero(np.isinf(net.fading.mean)).tolist(),
        "bank": scenario.bank is not None,
    }


def _in_words(shape: dict[str, Any]) -> str:
    return ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in shape.items())


@dataclass(frozen=True)
class Weights:
    settings: Settings
    scenario_name: str
    shape: dict[str, Any]
    steps: int
    seconds: float  # of wall time spent training
    arrays: dict[str, np.ndarray]

    def save(self, path: Path) -> None:
        description = dataclasses.asdict(dataclasses.replace(self, arrays={}))
        del description["arrays"]
        content: dict[str, Any] = self.arrays | {
            _DESCRIPTION: np.frombuffer(to_json(description).encode(), np.uint8)
        }
        with atomic(path) as file:
            np.savez_compressed(file, **content)

    @classmethod
    def read(cls, path: Path) -> "Weights":
        if not path.is_file():
            raise InputError(f"{path} is missing")
        try:
            with path.open("rb") as file:
                arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            text = arrays.pop(_DESCRIPTION).tobytes()
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{path} is cut short or damaged") from None
        found = from_json(text, path)
        return cls(
            Settings(**found["settings"]),
            found["scenario_name"],
            found["shape"],
            found["steps"],
            found["seconds"],
            arrays,
        )

    def check_fits(self, scenario: Scenario) -> None:
        if shape_of(scenario) != self.shape:
            raise InputError(
                f"this agent was trained on {self.scenario_name!r} ({_in_words(self.shape)}) "
                f"and cannot act on {scenario.name!r} ({_in_words(shape_of(scenario))})"
            )
