"""Policies that learn. Only what trains or runs a network imports torch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.learners.vec_env import SB3VecEnv
    from agents.policies import ObservationPolicy
    from agents.runs.loading import load, pretrained
    from agents.runs.training import resume, train
    from agents.studies.comparing import compare
    from agents.studies.report.recorder import Recorder
    from agents.studies.sb3_models import load_sb3_model

__all__ = [
    "ObservationPolicy",
    "Recorder",
    "SB3VecEnv",
    "compare",
    "load",
    "load_sb3_model",
    "pretrained",
    "resume",
    "train",
]
_HOMES = {
    "ObservationPolicy": "policies",
    "Recorder": "studies.report.recorder",
    "SB3VecEnv": "learners.vec_env",
    "compare": "studies.comparing",
    "load": "runs.loading",
    "load_sb3_model": "studies.sb3_models",
    "pretrained": "runs.loading",
    "resume": "runs.training",
    "train": "runs.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(importlib.import_module(f"agents.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
