"""Kalman filtering with relays over fading links. Importing this registers the environments."""

import importlib
from typing import TYPE_CHECKING, Any

from relay_gym import registry
from relay_gym.envs import parallel_env
from relay_gym.errors import InputError, UnsupportedError

if TYPE_CHECKING:
    from relay_gym.envs.team import Team
    from relay_gym.evaluation import Result, evaluate
    from relay_gym.expectation import expected_covariance, recovery_probabilities
    from relay_gym.scenario import Scenario
    from relay_gym.scenario.generate import generate_plants, generate_scenario
    from relay_gym.state import Decision, Policy, State
    from relay_gym.suites import suite

__version__ = "0.1.0"
__all__ = [
    "Decision",
    "InputError",
    "Policy",
    "Result",
    "Scenario",
    "State",
    "Team",
    "UnsupportedError",
    "evaluate",
    "expected_covariance",
    "generate_plants",
    "generate_scenario",
    "parallel_env",
    "recovery_probabilities",
    "suite",
]
_MODULES = ("scenario", "scenario.generate", "suites", "state", "expectation", "evaluation", "envs.team")

registry.register()


def __getattr__(name: str) -> Any:
    # On first use, so that registering the ids or refusing a bad file does not wait for Numba.
    if name in __all__:
        for module in _MODULES:
            if found := getattr(importlib.import_module(f"relay_gym.{module}"), name, None):
                globals()[name] = found
                return found
    raise AttributeError(f"module 'relay_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
