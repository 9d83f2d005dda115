"""A Stable-Baselines3 model from the user's own script as a policy, seeing what it saw in training."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.actors import Actor, sb3_contrib
from agents.policies import ObservationPolicy
from agents.runs.folder import CHECKPOINT, RUN, Run
from agents.runs.loading import check_env
from agents.studies.sb3_statistics import statistics_of
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv, own_env, scenario_of
from relay_gym import InputError, Policy, Scenario
from relay_gym.scenario import Source
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_space

# A setting that only this algorithm saves. A2C has none.
_MARKS = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "exploration_rate": "DQN"}
# The algorithms of sb3-contrib, by the module of their policies.
_CONTRIB = {"common.recurrent": "RecurrentPPO", "tqc": "TQC", "qrdqn": "QRDQN"}


def load_sb3_model(
    path: str | os.PathLike[str], scenario: Source | None = None, env: str | None = None
) -> Policy:
    """A model that Stable-Baselines3 or sb3-contrib has saved, as a policy. The file is a pickle.

    Args:
        scenario: on which it is to act; by default, that of `env`.
        env: "MODULE:ID" if it was trained on an environment of yours (docs/your-own-environment.md); or
            one of our ids, by default "RelayKF-v0".
    """
    acts_on = scenario_of(env) if scenario is None else Scenario.load(scenario)
    return sb3_policy(Path(os.fspath(path).removesuffix(".zip") + ".zip"), acts_on, own_env(env))


def sb3_policy(path: Path, scenario: Scenario, env: UserEnv | None) -> Policy:
    model = _read(path)
    of_run = path.name == CHECKPOINT and path.with_name(RUN).is_file()
    if of_run:  # it knows its own environment, and never trains under VecNormalize
        check_env(run := Run.open(path.parent))
        env = run.settings.user_env()
    if env:
        trial = try_out(env.on(scenario))
        frames = _frames(path, model, env.name, trial.observation_space, trial.action_space)
        observations, constant = trial.observation_space, trial.has_constant
        statistics = None if of_run else statistics_of(path, model, observations, has_constant=constant)
        return WrappedPolicy(Actor(model.policy, frames, statistics), env, scenario)
    mode = "flat" if isinstance(model.action_space, spaces.Box) else "configuration"
    observations = observation_space(scenario)
    frames = _frames(path, model, repr(scenario.name), observations, ActionCodec(scenario, mode).space())
    statistics = None if of_run else statistics_of(path, model, observations, has_constant=True)
    return ObservationPolicy(Actor(model.policy, frames, statistics), scenario, mode, vectorized=True)


def _read(path: Path) -> Any:
    import stable_baselines3 as sb3
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        module = saved["policy_class"].get("__module__", "")
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing, cut short, or not a Stable-Baselines3 model") from None
    if not module.startswith("sb3_contrib."):
        algorithm = getattr(sb3, next((name for key, name in _MARKS.items() if key in saved), "A2C"))
    elif name := _CONTRIB.get(module.removeprefix("sb3_contrib.").removesuffix(".policies"), ""):
        algorithm = getattr(sb3_contrib(str(path)), name)
    else:
        raise InputError(
            f"{path} holds a policy of {module}; of sb3-contrib's own, {', '.join(_CONTRIB.values())} "
            "can be read. Write a function from observation to action around it"
        )
    # SB3 would seed the caller's generators with the training seed, and draws from torch's for new weights.
    with torch.random.fork_rng(devices=[]):
        return algorithm.load(path, device="cpu", seed=None)


def _frames(path: Path, model: Any, name: str, observations: spaces.Space, actions: spaces.Space) -> int:
    """How many observations `VecFrameStack` gave it at once. One that fits in no such way is refused."""
    seen = model.observation_space
    if model.action_space == actions and seen == observations:
        return 1
    if model.action_space == actions and (frames := _stacking(seen, observations)):
        warnings.warn(
            f"{path} takes {frames} times the observation of {name}, so it is scored under "
            f"VecFrameStack({frames}). If a wrapper of yours made that shape, name its environment",
            stacklevel=2,
        )
        return frames
    raise InputError(
        f"{path} maps {_short(seen)} to {_short(model.action_space)}, but {name} needs "
        f"{_short(observations)} to {_short(actions)}. If it trained on another environment, "
        f"write {path}@MODULE:ID, or {path}@RelayKF-v0 for one of ours"
    )


def _short(space: spaces.Space) -> str:
    text = " ".join(str(space).split())
    return text if len(text) <= 60 else f"a {type(space).__name__} of {spaces.flatdim(space)} numbers"


def _stacking(seen: spaces.Space, single: spaces.Space) -> int:
    """The frames with which `VecFrameStack` turns the space `single` into `seen`; 0 if it never does."""
    if not (isinstance(seen, spaces.Box) and isinstance(single, spaces.Box) and seen.shape and single.shape):
        return 0
    frames = seen.shape[-1] // single.shape[-1]
    low, high = (np.repeat(bound, frames, axis=-1) for bound in (single.low, single.high))
    return frames * (np.array_equal(low, seen.low) and np.array_equal(high, seen.high))
