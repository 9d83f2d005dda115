"""From a word on the command line to a policy."""

import importlib
import importlib.util
import inspect
import json
import os
import pickle
import re
import sys
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from gymnasium import spaces

import baselines
from agents.learners.policies import ObservationPolicy
from agents.learners.settings import ALGORITHMS
from agents.runs.folder import Run
from agents.runs.loading import load, pretrained
from baselines.schedulers.registry import lookup
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_space
from relay_gym.state import Policy

SCHEDULER, USER = "scheduler", "yours"


class Contender(NamedTuple):
    name: str
    kind: str  # SCHEDULER, USER, or what an agent's algorithm uses
    policy: Policy


def resolve(word: str, scenario: Scenario) -> Contender:
    """A scheduler's name, pretrained:ALGO[:SEED], a run folder, an SB3 .zip, or module:attribute."""
    if lookup(word):
        return Contender(word, SCHEDULER, baselines.make(word, scenario))
    if found := re.fullmatch(r"pretrained:([^:]*)(?::(\d+))?", word):
        policy = pretrained(found[1], scenario, int(found[2] or 0))
        return Contender(word, ALGORITHMS[found[1]], policy)
    if os.path.isdir(word):
        return Contender(word, ALGORITHMS[Run.open(word).settings.algo], load(word, scenario))
    if word.endswith(".zip") or os.path.isfile(f"{word}.zip"):
        return Contender(word, USER, _sb3_model(Path(word.removesuffix(".zip") + ".zip"), scenario))
    if re.fullmatch(r".+:\w+", word):
        return Contender(word, USER, _user_policy(word, scenario))
    if os.sep in word or "/" in word or os.path.exists(word):
        raise InputError(f"{word}: no such run folder")
    return Contender(word, SCHEDULER, baselines.make(word, scenario))  # refuses, naming the closest


def _import(name: str) -> Any:
    path = Path(name)
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"{name}: no such file")
    folder, name = (path.parent, path.stem) if path.suffix == ".py" else (Path(), name)
    if (folder := folder.resolve()) not in map(Path, sys.path):
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and one of its own imports is not
        raise InputError(f"no module {name!r} in the current folder or on the Python path") from None


def _user_policy(word: str, scenario: Scenario) -> Policy:
    module, _, attribute = word.rpartition(":")
    found: Any = getattr(_import(module), attribute, None)
    if isinstance(found, type):
        found = found(*[scenario][: len(inspect.signature(found).parameters)])
    if isinstance(found, Policy):
        return found
    if not callable(found):
        raise InputError(
            f"{module} needs {attribute} to be a class with decide(state), "
            "or a function from observation to action"
        )
    return ObservationPolicy(found, scenario, getattr(found, "action_mode", "flat"))


def _sb3_model(path: Path, scenario: Scenario) -> Policy:
    """A model saved by the user's own script, with its VecNormalize statistics if they lie beside it."""
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing, cut short, or not a Stable-Baselines3 model") from None
    marks: dict[str, Any] = {
        "clip_range": sb3.PPO,
        "target_entropy": sb3.SAC,
        "policy_delay": sb3.TD3,
        "exploration_rate": sb3.DQN,
    }
    model = next((kind for key, kind in marks.items() if key in saved), sb3.A2C).load(path, device="cpu")
    mode = "flat" if isinstance(model.action_space, spaces.Box) else "configuration"
    needed = observation_space(scenario), ActionCodec(scenario, mode).space()
    if model.observation_space.shape != needed[0].shape or model.action_space != needed[1]:
        raise InputError(
            f"{path} maps {model.observation_space} to {model.action_space}, "
            f"but {scenario.name!r} needs {needed[0]} to {needed[1]}"
        )
    places = path.with_suffix("") / "vecnormalize.pkl", path.with_name("vecnormalize.pkl")
    statistics = next((pickle.loads(place.read_bytes()) for place in places if place.is_file()), None)

    def act(observation: Any) -> Any:
        return model.predict(
            statistics.normalize_obs(observation) if statistics else observation, deterministic=True
        )[0]

    return ObservationPolicy(act, scenario, mode, vectorized=True)
