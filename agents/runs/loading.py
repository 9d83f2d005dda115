"""Trained agents as policies: from a run folder, or shipped with the package."""

import os
from pathlib import Path

from agents.runs.folder import AGENT, Run
from agents.runs.weights import Weights, shape_of
from relay_gym.errors import InputError
from relay_gym.registry import ENVIRONMENTS
from relay_gym.scenario import Scenario, Source
from relay_gym.state import Policy

SHIPPED = Path(__file__).parents[1] / "shipped"


def _rebuild(path: Path, scenario: Scenario, trained_on: Scenario) -> Policy:
    weights = Weights.read(path)
    from agents.learners.registry import rebuild  # only now, as it imports torch

    return rebuild(weights, scenario, trained_on)


def load(run_folder: str | os.PathLike[str], scenario: Source | None = None) -> Policy:
    """A run's agent, acting on its own scenario or another of the same shape. No pickle is read."""
    run = Run.open(run_folder)
    acts_on = run.scenario if scenario is None else Scenario.load(scenario)
    return _rebuild(run.folder / AGENT, acts_on, trained_on=run.scenario)


def shipped(preset: str) -> dict[str, dict[int, Path]]:
    """The files of a preset's shipped agents, by algorithm and training seed."""
    found: dict[str, dict[int, Path]] = {}
    for path in sorted((SHIPPED / preset).glob("*.npz")):
        algo, _, seed = path.stem.rpartition("-seed")
        found.setdefault(algo, {})[int(seed)] = path
    return found


def _preset_for(scenario: Scenario) -> str:
    """Among the presets with shipped agents, the one that the scenario is, or else the first of its shape."""
    served = [name for name in ENVIRONMENTS.values() if shipped(name)]
    fitting = [name for name in served if shape_of(Scenario.load(name)) == shape_of(scenario)]
    if not fitting:
        raise InputError(
            f"no shipped agent fits {scenario.name!r}; they fit {', '.join(served)}. "
            "Train one with `python train.py --scenario NAME_OR_FILE`"
        )
    return scenario.name if scenario.name in fitting else fitting[0]


def pretrained(algo: str, scenario: Source, seed: int = 0) -> Policy:
    """A shipped agent for a preset, or for a scenario of a preset's shape. `seed` is its training seed."""
    scenario = Scenario.load(scenario)
    available = shipped(preset := _preset_for(scenario))
    if algo not in available:
        raise InputError(f"no {algo!r} agent is shipped for {preset}; there are {', '.join(available)}")
    if seed not in available[algo]:
        raise InputError(f"{algo} on {preset} has the training seeds {sorted(available[algo])}, not {seed}")
    return _rebuild(available[algo][seed], scenario, trained_on=Scenario.load(preset))
