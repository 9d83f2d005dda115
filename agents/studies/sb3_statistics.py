"""The VecNormalize statistics of a Stable-Baselines3 model: whether it needs any, and which are its own."""

import math
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_gym import InputError

_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


def _was_normalised(model: Any, *, has_constant: bool) -> bool | None:
    """Whether a model was trained on observations from VecNormalize; None if its zip does not tell.

    The zip keeps the last observation that the model saw and, under VecNormalize, a raw one. Off-policy
    algorithms keep the second in any case, and VecNormalize may have scaled rewards only. But an entry that
    never changes, such as the budget's, is the same in the two unless observations were normalised.
    """
    seen, raw = model._last_obs, model._last_original_obs  # saved in the zip, but with no public name
    if raw is None:
        return False if seen is not None or model.num_timesteps else None
    if seen is None or not has_constant:
        return None if hasattr(model, "replay_buffer") else True
    for newest, plain in _pairs(seen, raw):
        if np.any((newest == plain).all(axis=0) & (plain != 0).all(axis=0)):
            return False
    return True


def _pairs(seen: Any, single: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Two observations part by part. Of frames stacked after VecNormalize, `seen` gives the newest."""
    parts = [(seen[key], single[key]) for key in seen] if isinstance(seen, dict) else [(seen, single)]
    return [(shown[..., -plain.shape[-1] :], plain) for shown, plain in parts]


def _is_same(seen: Any, single: Any) -> bool:
    return all(a.shape == b.shape and np.allclose(a, b, atol=1e-6) for a, b in _pairs(seen, single))


def _were_saved_together(model: Any, statistics: Any) -> bool | None:
    """Whether the statistics are those of the model's last step; None if they may be.

    They keep the last raw observation, which they must turn into the last one that the model saw. That test
    fails for the right ones too if a callback saved the model within a step, if the zip lost its observation
    by being loaded and saved again, or if they were frozen and then used. Only their count of steps is left.
    """
    seen, raw = model._last_obs, vars(statistics).get("old_obs")
    if raw is not None and seen is not None and _is_same(seen, statistics.normalize_obs(raw)):
        return True
    kept = model._last_original_obs if hasattr(model, "replay_buffer") else None  # others keep their first
    if raw is not None and kept is not None and _is_same(kept, raw):
        return True
    steps = model.num_timesteps
    if not steps or not math.isclose(statistics.ret_rms.count, steps, abs_tol=0.5):
        return False
    within_a_step = not math.isclose(model._current_progress_remaining, 1 - steps / model._total_timesteps)
    lost = seen is None and kept is None
    return None if within_a_step or lost or not statistics.training else False


def _may_be_anothers(found: Path, path: Path) -> bool:
    """Whether statistics do not bear the name of the zip `path`, and other zips lie beside that."""
    named = found.name not in _SHARED_NAMES or found.parent == path.with_suffix("")
    return not named and len(list(path.parent.glob("*.zip"))) > 1


def _places(path: Path) -> list[Path]:
    """Where a zip's statistics may lie, the surest place first."""
    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)", path.stem)
    places = [path.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")] if checkpoint else []
    places += [path.with_suffix("") / "vecnormalize.pkl", path.with_name(f"{path.stem}_vecnormalize.pkl")]
    places += map(path.with_name, _SHARED_NAMES)
    # RL Zoo keeps them in a folder with the environment's name, which these zips do not have.
    below = list(path.parent.glob("*/vecnormalize.pkl")) if checkpoint or path.stem == "best_model" else []
    return places + (below if len(below) == 1 else [])


def statistics_of(path: Path, model: Any, observations: spaces.Space, *, has_constant: bool) -> Any:
    """The VecNormalize that the model was trained under, or None."""
    from stable_baselines3.common.vec_env import VecNormalize

    normalised = _was_normalised(model, has_constant=has_constant)
    found = next((place for place in _places(path) if place.is_file()), None)
    wanted = path.with_name(f"{path.stem}_vecnormalize.pkl")
    if normalised is None and found is None and (model.num_timesteps or not has_constant):
        warnings.warn(
            f"{path} is scored without VecNormalize; its zip cannot show if it had one", stacklevel=2
        )
    if normalised is False or (normalised is None and found is None):
        return None
    if found is None:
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
        or (normalised and has_constant and model._last_obs is not None and not statistics.norm_obs)
    ):
        raise InputError(f"{found} is damaged, or does not hold the VecNormalize statistics of {path}")
    together = _were_saved_together(model, statistics)
    if together is False or (together is None and _may_be_anothers(found, path)):
        doubt = "were not saved with it" if together is False else "it cannot confirm as its own"
        warnings.warn(
            f"{path} is scored with the statistics in {found}, which {doubt}. If they are another run's, "
            f"the score is wrong; save each model's own beside it, with env.save({str(wanted)!r})",
            stacklevel=2,
        )
    return statistics
