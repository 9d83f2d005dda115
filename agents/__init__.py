"""Policies that learn. Only what trains or runs a network imports torch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.loading import load, pretrained
    from agents.policies import ObservationPolicy
    from agents.training import resume, train
    from agents.vec_env import SB3VecEnv

__all__ = ["ObservationPolicy", "SB3VecEnv", "load", "pretrained", "resume", "train"]
_HOMES = {
    "ObservationPolicy": "policies",
    "SB3VecEnv": "vec_env",
    "load": "loading",
    "pretrained": "loading",
    "resume": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(importlib.import_module(f"agents.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
