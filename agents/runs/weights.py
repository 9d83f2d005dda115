"""A trained agent as plain arrays and a JSON description, in one .npz file with no pickle."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.learners.settings import ANY_NETWORK, Settings
from agents.runs.archives import read_archive, write_archive
from relay_gym import InputError, Scenario
from relay_gym.model.network import network
from relay_gym.spaces.observation import observation_layout

if TYPE_CHECKING:
    import torch


def shape_of(scenario: Scenario) -> dict[str, Any]:
    """All that fixes the meaning of observations and actions.

    What the paper's model lacks is named only where it is, as older agents name none of it.
    """
    net, layout = network(scenario), observation_layout(scenario)
    optional = {
        "slots": net.limits.slots if net.limits.slotted else 0,
        "batteries": net.limits.per_node,
        "solar": net.harvest.has_weather,
        "channels": net.channels,
        "local_estimates": net.estimator.by_age,
        "no_power": not net.has_power,
        "operations": list(net.links.names) if net.links.listed else None,
        "plants_begin_at": np.unique(layout.first).tolist() if layout.first.any() else None,
        "hidden_links": np.setdiff1d(np.flatnonzero(np.isfinite(net.fading.mean)), layout.links).tolist(),
    }
    return {
        "states": net.states,
        "sensors": net.sensors,
        "listens": net.heard,
        "perfect_links": np.flatnonzero(np.isinf(net.fading.mean)).tolist(),
        "bank": net.limits.keeps and not net.limits.per_node,
    } | {key: value for key, value in optional.items() if value}


def arrays_of(module: "torch.nn.Module") -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy() for name, tensor in module.state_dict().items()}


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
    curve: list[dict[str, float]] = field(default_factory=list)  # the rows of progress.csv, with None for inf
    source: str = "the agent"  # the file that it was read from, for messages

    def save(self, path: Path) -> None:
        description = dataclasses.asdict(dataclasses.replace(self, arrays={}))
        del description["arrays"], description["source"]
        write_archive(path, description, self.arrays)

    @classmethod
    def read(cls, path: Path) -> "Weights":
        found, arrays = read_archive(path)
        try:
            facts = {key: found[key] for key in ("scenario_name", "shape", "steps", "seconds")}
            return cls(
                Settings(**found["settings"]),
                **facts,
                arrays=arrays,
                curve=found.get("curve", []),
                source=str(path),
            )
        except (KeyError, TypeError):
            raise InputError(f"{path} is damaged") from None

    def fill(self, module: "torch.nn.Module") -> None:
        """A damaged header can still be valid, and give an array another shape or type."""
        import torch

        expected = arrays_of(module)
        for name in sorted(expected.keys() | self.arrays.keys()):
            mine, theirs = self.arrays.get(name), expected.get(name)
            if mine is None or theirs is None or (mine.shape, mine.dtype) != (theirs.shape, theirs.dtype):
                raise InputError(f"{self.source} is damaged: its array {name!r} does not fit the network")
        module.load_state_dict({name: torch.from_numpy(array) for name, array in self.arrays.items()})

    def check_fits(self, scenario: Scenario) -> None:
        if self.settings.algo not in ANY_NETWORK and shape_of(scenario) != self.shape:
            raise InputError(
                f"this agent was trained on {self.scenario_name!r} ({_in_words(self.shape)}) "
                f"and cannot act on {scenario.name!r} ({_in_words(shape_of(scenario))})"
            )
