"""From a word on the command line to a policy."""

import contextlib
import inspect
import os
import re
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import baselines
from agents.learners.policies import ObservationPolicy
from agents.learners.settings import kind_of
from agents.runs.folder import Run
from agents.runs.loading import load, pretrained
from agents.studies.sb3_models import load_sb3_model
from agents.studies.user_modules import import_user_module
from baselines.schedulers.registry import lookup
from relay_gym.episodes.memory import is_library
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario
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
        return Contender(word, kind_of(found[1]), policy)
    if os.path.isdir(word):
        return Contender(word, kind_of(Run.open(word).settings.algo), load(word, scenario))
    if word.endswith(".zip") or os.path.isfile(f"{word}.zip"):
        return Contender(word, USER, load_sb3_model(Path(word.removesuffix(".zip") + ".zip"), scenario))
    if re.fullmatch(r".+:\w+", word):
        with blaming(word):
            return Contender(word, USER, _user_policy(word, scenario))
    if os.sep in word or "/" in word or os.path.exists(word):
        raise InputError(f"{word}: no such run folder")
    return Contender(word, SCHEDULER, baselines.make(word, scenario))  # refuses, naming the closest


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a policy's name on any error. A fault in the user's own code becomes a message with its line."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from error
    except Exception as error:
        places = [
            f" ({frame.f_code.co_filename}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if not is_library(frame.f_globals.get("__name__", "builtins"))
        ]
        if places or isinstance(error, SyntaxError):
            raise InputError(f"{name}: {type(error).__name__}: {error}{''.join(places[-1:])}") from error
        error.add_note(f"while running the policy {name}")
        raise


def _user_policy(word: str, scenario: Scenario) -> Policy:
    module, _, attribute = word.rpartition(":")
    found: Any = getattr(import_user_module(module), attribute, None)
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
