"""Environment specs whose arguments are objects, such as a `Scenario`, and that still turn into JSON."""

import dataclasses
import enum
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import Recording


class SpecWithObjects(EnvSpec):
    """It converts its arguments only when asked for JSON, as a long recording makes a large list."""

    def to_json(self) -> str:
        kwargs = json.loads(json.dumps(self.kwargs, default=_plain))
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=kwargs))


def with_json(spec: EnvSpec) -> EnvSpec:
    """The spec itself if Gymnasium can write its arguments, and otherwise one that converts them."""
    try:
        json.dumps(spec.kwargs)
    except TypeError:
        return SpecWithObjects(**{f.name: getattr(spec, f.name) for f in dataclasses.fields(spec) if f.init})
    return spec


def _plain(value: Any) -> Any:
    """What the environments read as they read `value`."""
    if isinstance(value, Scenario):
        return value._content()
    if isinstance(value, Recording):
        return value.gains
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(
        f"a {type(value).__name__} among the environment's arguments cannot be written as JSON; "
        "give it to Scenario.load, and the result as `scenario`"
    )
