"""From a word on the command line, or an object in Python, to a policy."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import baselines
from agents.learners.settings import kind_of
from agents.policies import ObservationPolicy
from agents.runs.folder import RUN, Run
from agents.runs.loading import load, pretrained
from agents.studies.beliefs import Belief, Believing, believed_scenario, differences, wrong_about
from agents.studies.own_policies import as_policy, find, load_checkpoint
from agents.studies.sb3_models import sb3_policy
from agents.studies.words import Word
from agents.user_modules import blaming, place_of
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.user_env import UserEnv, own_env, preset_behind
from baselines.schedulers.registry import FOR_ESTIMATES, SCHEDULERS, lookup
from relay_gym import InputError, Policy, Scenario

SCHEDULER, USER = "scheduler", "yours"
SHIPPED_AGENT = re.compile(r"pretrained:([^:]*)(?::(\d+))?")  # its algorithm, and its training seed


class NamedPolicy(NamedTuple):
    name: str
    kind: str  # SCHEDULER, USER, or what an agent's algorithm uses
    policy: Policy
    belief: Belief = Belief()
    origin: str = ""  # the file and line of the user's code that made it, for errors


def resolve(text: str, scenario: Scenario, env: UserEnv | None = None) -> NamedPolicy:
    """A scheduler, pretrained:ALGO[:SEED], a run folder, an SB3 .zip, MODULE:NAME or MODULE:LOADER(PATH).

    A zip or a function acts in `env`, or in the one after an @ in the word. The others know their own.
    With a scenario after the @, the policy is made for that one, and plays in `scenario`.
    """
    word, believed = Word.parse(text), scenario
    if word.believes:
        with blaming(text):
            believed = believed_scenario(word.believes, scenario)
    found = _resolve(word, believed, own_env(word.env) if word.env else env)._replace(name=text)
    if word.env and (found.kind != USER or not isinstance(found.policy, ObservationPolicy)):
        preset = preset_behind(word.env) or "SCENARIO"
        raise InputError(
            f"{text}: only an SB3 .zip or a function takes an environment after @; "
            f"for a policy that believes another model, write {word.policy}@{preset}"
        )
    # The attribute `scenario` of a user's class may mean anything, so that needs an @ to be a belief.
    if word.checkpoint is not None and (own := _own_scenario(found.policy, believed)):
        return _believing(found, own, own.name, scenario)
    return _believing(found, believed, word.believes, scenario) if word.believes else found


def adopt(name: str, given: Any, scenario: Scenario, env: UserEnv | None = None) -> NamedPolicy:
    """A policy, a class or a function from Python. One that was made for another scenario believes that."""
    with blaming(name):
        policy = as_policy(given, scenario, env)
    kinds = [*SCHEDULERS.items(), *FOR_ESTIMATES.items()]
    if scheduler := next((word for word, kind in kinds if type(policy) is kind), None):
        found = NamedPolicy(scheduler, SCHEDULER, policy)
    else:
        found = NamedPolicy(name, USER, policy, origin=place_of(given))
    own = _own_scenario(policy, scenario)
    return _believing(found, own, own.name, scenario) if own else found


def _own_scenario(policy: Policy, scenario: Scenario) -> Scenario | None:
    """The one that the policy holds, if that is another model. Wrappers follow the true scenario."""
    own = getattr(policy, "scenario", None)
    if not isinstance(own, Scenario) or isinstance(policy, WrappedPolicy):
        return None
    return own if any(differences(own, scenario)) else None


def _believing(found: NamedPolicy, believed: Scenario, called: str, scenario: Scenario) -> NamedPolicy:
    with blaming(found.name):
        if isinstance(found.policy, WrappedPolicy):
            raise InputError("an agent behind your wrappers cannot believe another scenario; drop the @")
        policy = Believing(found.policy, believed, scenario.for_testing())
    return found._replace(policy=policy, belief=Belief(called, wrong_about(believed, scenario)))


def _resolve(word: Word, scenario: Scenario, env: UserEnv | None) -> NamedPolicy:
    name = word.policy
    if word.checkpoint is not None:
        policy, origin = load_checkpoint(str(word), name, word.checkpoint, scenario, env)
        return NamedPolicy(name, USER, policy, origin=origin)
    if lookup(name):
        return NamedPolicy(name, SCHEDULER, baselines.make(name, scenario))
    if found := SHIPPED_AGENT.fullmatch(name):
        return NamedPolicy(name, kind_of(found[1]), pretrained(found[1], scenario, int(found[2] or 0)))
    if Path(name, RUN).is_file():
        policy = load(name, scenario)
        return NamedPolicy(name, kind_of(Run.open(name).settings.algo), policy)
    if name.endswith(".zip") or os.path.isfile(f"{name}.zip"):
        return NamedPolicy(name, USER, sb3_policy(Path(name.removesuffix(".zip") + ".zip"), scenario, env))
    if re.fullmatch(r".+:\w+", name):
        with blaming(name):
            _, given = find(name)
            return NamedPolicy(name, USER, as_policy(given, scenario, env), origin=place_of(given))
    if os.sep in name or "/" in name or "." in name or os.path.exists(name):
        raise InputError(_not_a_policy(name))
    return NamedPolicy(name, SCHEDULER, baselines.make(name, scenario))  # refuses, naming the closest


def _not_a_policy(path: str) -> str:
    if path.endswith(".py"):
        return f"{path}: name a class or a function in it, as {path}:NAME"
    if os.path.isdir(path):
        problem = f"{Path(path, RUN)} is missing, so this is no run folder"
    else:
        problem = f"{path}: " + ("not a run folder" if os.path.exists(path) else "no such run folder or file")
    return (
        f"{problem}. A checkpoint of your own needs your loader: write 'NAME=algo.py:load({path})', where "
        "load(path) returns a policy, or a function from an observation to an action"
    )
