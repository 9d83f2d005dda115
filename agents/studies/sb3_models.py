"""A Stable-Baselines3 model from the user's own script as a policy, seeing what it saw in training."""

import json
import os
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.learners.actors import Actor, sb3_contrib
from agents.learners.policies import ObservationPolicy
from agents.runs.folder import CHECKPOINT, RUN, Run
from agents.runs.loading import check_env
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv, own_env, scenario_of
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario, Source
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_space
from relay_gym.state import Policy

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
    if path.name == CHECKPOINT and path.with_name(RUN).is_file():  # a run knows its own environment
        check_env(run := Run.open(path.parent))
        env = run.settings.user_env()
    if env:
        trial = try_out(env.on(scenario))
        frames = _frames(path, model, env.name, trial.observation_space, trial.action_space)
        statistics = _statistics(path, model, trial.observation_space, has_constant=trial.has_constant)
        return WrappedPolicy(Actor(model.policy, frames, statistics), env, scenario)
    mode = "flat" if isinstance(model.action_space, spaces.Box) else "configuration"
    observations = observation_space(scenario)
    frames = _frames(path, model, repr(scenario.name), observations, ActionCodec(scenario, mode).space())
    actor = Actor(model.policy, frames, _statistics(path, model, observations, has_constant=True))
    return ObservationPolicy(actor, scenario, mode, vectorized=True)


def _read(path: Path) -> Any:
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        module = saved["policy_class"].get("__module__", "")
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing, cut short, or not a Stable-Baselines3 model") from None
    if not module.startswith("sb3_contrib."):
        name = next((name for key, name in _MARKS.items() if key in saved), "A2C")
        return getattr(sb3, name).load(path, device="cpu")
    if not (name := _CONTRIB.get(module.removeprefix("sb3_contrib.").removesuffix(".policies"), "")):
        raise InputError(
            f"{path} holds a policy of {module}; of sb3-contrib's own, {', '.join(_CONTRIB.values())} "
            "can be read. Write a function from observation to action around it"
        )
    return getattr(sb3_contrib(str(path)), name).load(path, device="cpu")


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


def _was_normalised(model: Any, *, has_constant: bool) -> bool | None:
    """Whether a model was trained on observations from VecNormalize; None if its zip does not tell.

    The zip keeps the last observation that the model saw and, under VecNormalize, a raw one. Off-policy
    algorithms keep the second in any case, and VecNormalize may have scaled rewards only. But an entry that
    never changes, such as the budget's, is the same in the two unless observations were normalised.
    """
    seen, raw = model._last_obs, model._last_original_obs  # saved in the zip, but with no public name
    if raw is None:
        return None if seen is None else False
    if seen is None or not has_constant:
        return None if hasattr(model, "replay_buffer") else True
    pairs = [(seen[key], raw[key]) for key in seen] if isinstance(seen, dict) else [(seen, raw)]
    for shown, plain in pairs:
        newest = shown[..., -plain.shape[-1] :]  # where frames were stacked after VecNormalize
        if np.any((newest == plain).all(axis=0) & (plain != 0).all(axis=0)):
            return False
    return True


def _places(path: Path) -> list[Path]:
    """Where a zip's statistics may lie, the surest place first."""
    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)", path.stem)
    places = [path.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")] if checkpoint else []
    places += [path.with_suffix("") / "vecnormalize.pkl", path.with_name(f"{path.stem}_vecnormalize.pkl")]
    places += [path.with_name("vecnormalize.pkl"), path.with_name("vec_normalize.pkl")]
    # RL Zoo keeps them in a folder with the environment's name, which these zips do not have.
    below = list(path.parent.glob("*/vecnormalize.pkl")) if checkpoint or path.stem == "best_model" else []
    return places + (below if len(below) == 1 else [])


def _statistics(path: Path, model: Any, observations: spaces.Space, *, has_constant: bool) -> Any:
    """The VecNormalize that the model was trained under, or None."""
    from stable_baselines3.common.vec_env import VecNormalize

    normalised = _was_normalised(model, has_constant=has_constant)
    found = next((place for place in _places(path) if place.is_file()), None)
    if normalised is None and found is None and not has_constant:
        warnings.warn(
            f"{path} is scored without VecNormalize; its zip cannot show if it had one", stacklevel=2
        )
    if normalised is False or (normalised is None and found is None):
        return None
    if found is None:
        wanted = path.with_name(f"{path.stem}_vecnormalize.pkl")
        raise InputError(
            f"{path} was trained under VecNormalize, and its statistics are not beside it; save them with "
            f"env.save({str(wanted)!r}), "
            "or give CheckpointCallback save_vecnormalize=True"
        )
    try:
        statistics = pickle.loads(found.read_bytes())
    except (pickle.UnpicklingError, EOFError, ValueError, AttributeError, ImportError, IndexError):
        statistics = None
    if (
        not isinstance(statistics, VecNormalize)
        or statistics.observation_space.shape not in (model.observation_space.shape, observations.shape)
        or (normalised and has_constant and not statistics.norm_obs)
    ):
        raise InputError(f"{found} is damaged, or does not hold the VecNormalize statistics of {path}")
    return statistics
