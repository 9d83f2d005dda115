"""Finding the `max_episode_steps` that `gym.make` was given.

Gymnasium keeps it from a single environment, and applies it with a wrapper that can only shorten episodes.
So an environment that truncates by itself cuts a longer limit short, and one that registers a limit cuts a
longer `horizon` short. A registered wrapper could settle the two, but `gym.make_vec` refuses ids with one.
What remains is to read the arguments of the call.
"""

import inspect
from types import FrameType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

NO_LIMIT = -1  # Gymnasium's `max_episode_steps` for episodes that never end


class Horizon(int):
    """A spec's `max_episode_steps` that only reports the scenario's horizon, and is nobody's request."""


def with_limit(arguments: dict[str, Any], limit: int) -> dict[str, Any]:
    """A spec's arguments under this limit. They hold `NO_LIMIT`, which the spec has no other place for."""
    others = {key: value for key, value in arguments.items() if key != "max_episode_steps"}
    return others | {"max_episode_steps": NO_LIMIT} if limit == NO_LIMIT else others


def requested_limit(caller: FrameType | None, env_id: str) -> int | None:
    """The limit that `gym.make` is about to apply, if `caller` is a call of it and there is one."""
    if caller is None or caller.f_code is not inspect.unwrap(gym.envs.registration.make).__code__:
        return None
    arguments = inspect.getargvalues(caller).locals
    if arguments["max_episode_steps"] is not None:
        return arguments["max_episode_steps"]
    spec = arguments["id"] if isinstance(arguments["id"], EnvSpec) else gym.spec(env_id)
    if isinstance(spec.max_episode_steps, Horizon):
        spec.max_episode_steps = None  # or `gym.make` would hold the new environment to the old horizon
    return spec.max_episode_steps
