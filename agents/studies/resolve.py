"""From a word on the command line to a policy."""

import inspect
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import baselines
from agents.learners.settings import kind_of
from agents.policies import ObservationPolicy
from agents.runs.folder import Run
from agents.runs.loading import load, pretrained
from agents.studies.sb3_models import sb3_policy
from agents.user_modules import blaming, import_user_module
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv, own_env, split_env
from baselines.schedulers.registry import lookup
from relay_gym import InputError, Policy, Scenario

SCHEDULER, USER = "scheduler", "yours"
SHIPPED_AGENT = re.compile(r"pretrained:([^:]*)(?::(\d+))?")  # its algorithm, and its training seed


class NamedPolicy(NamedTuple):
    name: str
    kind: str  # SCHEDULER, USER, or what an agent's algorithm uses
    policy: Policy


def resolve(word: str, scenario: Scenario, env: UserEnv | None = None) -> NamedPolicy:
    """A scheduler's name, pretrained:ALGO[:SEED], a run folder, an SB3 .zip, or module:attribute.

    A zip or a function acts in `env`, or in the one after an @ in the word. The others know their own.
    """
    policy, named = split_env(word)
    if named is None:
        return _resolve(word, scenario, env)
    found = _resolve(policy, scenario, own_env(named))
    if found.kind != USER or not isinstance(found.policy, ObservationPolicy):
        raise InputError(f"{word}: only an SB3 .zip or a function takes an environment after @")
    return found._replace(name=word)


def _resolve(word: str, scenario: Scenario, env: UserEnv | None) -> NamedPolicy:
    if lookup(word):
        return NamedPolicy(word, SCHEDULER, baselines.make(word, scenario))
    if found := SHIPPED_AGENT.fullmatch(word):
        policy = pretrained(found[1], scenario, int(found[2] or 0))
        return NamedPolicy(word, kind_of(found[1]), policy)
    if os.path.isdir(word):
        return NamedPolicy(word, kind_of(Run.open(word).settings.algo), load(word, scenario))
    if word.endswith(".zip") or os.path.isfile(f"{word}.zip"):
        return NamedPolicy(word, USER, sb3_policy(Path(word.removesuffix(".zip") + ".zip"), scenario, env))
    if re.fullmatch(r".+:\w+", word):
        with blaming(word):
            return NamedPolicy(word, USER, _user_policy(word, scenario, env))
    if os.sep in word or "/" in word or os.path.exists(word):
        raise InputError(f"{word}: no such run folder")
    return NamedPolicy(word, SCHEDULER, baselines.make(word, scenario))  # refuses, naming the closest


def _user_policy(word: str, scenario: Scenario, env: UserEnv | None) -> Policy:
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
    if env:
        try_out(env.on(scenario))
        return WrappedPolicy(found, env, scenario)
    return ObservationPolicy(found, scenario, getattr(found, "action_mode", "flat"))
