"""A Stable-Baselines3 model from the user's own script as a policy, with the statistics that it needs."""

import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.learners.policies import ObservationPolicy
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_space
from relay_gym.state import Policy

# A setting that only this algorithm saves. A2C has none.
_MARKS = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "exploration_rate": "DQN"}


def load_sb3_model(path: Path, scenario: Scenario) -> Policy:
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing, cut short, or not a Stable-Baselines3 model") from None
    algorithm = next((name for key, name in _MARKS.items() if key in saved), "A2C")
    model = getattr(sb3, algorithm).load(path, device="cpu")
    mode = "flat" if isinstance(model.action_space, spaces.Box) else "configuration"
    needed = observation_space(scenario), ActionCodec(scenario, mode).space()
    if model.observation_space.shape != needed[0].shape or model.action_space != needed[1]:
        raise InputError(
            f"{path} maps {model.observation_space} to {model.action_space}, "
            f"but {scenario.name!r} needs {needed[0]} to {needed[1]}"
        )
    statistics = _statistics(path, model)

    def act(observation: Any) -> Any:
        seen = statistics.normalize_obs(observation) if statistics else observation
        return model.predict(seen, deterministic=True)[0]

    return ObservationPolicy(act, scenario, mode, vectorized=True)


def _was_normalised(model: Any) -> bool | None:
    """Whether a model was trained on observations from VecNormalize; None if its zip does not tell.

    The zip keeps the last observation that the model saw and, under VecNormalize, a raw one. Off-policy
    algorithms keep the second in any case, and VecNormalize may have scaled rewards only. But an entry that
    never changes, the budget's, is the same in the two unless observations were normalised.
    """
    seen, raw = model._last_obs, model._last_original_obs  # saved in the zip, but with no public name
    if seen is None:
        return True if raw is not None and not hasattr(model, "replay_buffer") else None
    return raw is not None and not np.any((seen == raw).all(axis=0) & (raw != 0).all(axis=0))


def _places(path: Path) -> list[Path]:
    """Where a zip's statistics may lie, the surest place first."""
    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)", path.stem)
    places = [path.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")] if checkpoint else []
    places += [path.with_suffix("") / "vecnormalize.pkl", path.with_name(f"{path.stem}_vecnormalize.pkl")]
    places += [path.with_name("vecnormalize.pkl"), path.with_name("vec_normalize.pkl")]
    # RL Zoo keeps them in a folder with the environment's name, which these zips do not have.
    below = list(path.parent.glob("*/vecnormalize.pkl")) if checkpoint or path.stem == "best_model" else []
    return places + (below if len(below) == 1 else [])


def _statistics(path: Path, model: Any) -> Any:
    """The VecNormalize that the model was trained under, or None."""
    from stable_baselines3.common.vec_env import VecNormalize

    normalised = _was_normalised(model)
    found = next((place for place in _places(path) if place.is_file()), None)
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
        or statistics.observation_space.shape != model.observation_space.shape
        or (normalised and not statistics.norm_obs)
    ):
        raise InputError(f"{found} is damaged, or does not hold the VecNormalize statistics of {path}")
    return statistics
