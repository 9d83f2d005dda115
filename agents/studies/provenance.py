"""What a policy trained on, which decides what it can fairly be compared with."""

import os

from agents.learners.settings import PRETRAINED, Settings, kind_of
from agents.runs.folder import Run
from agents.runs.loading import pretrained_file, pretrained_scenario
from agents.runs.weights import Weights
from agents.studies.resolve import SHIPPED_AGENT
from relay_gym import Scenario

NOTHING, UNKNOWN = "nothing", "unknown"
MODEL, GENERATED = "the model", "generated networks"
REWARDS = {"trace": "sampled reward", "log": "log of the sampled reward", "expected": "expected reward"}
_BRANCHED = ", in a simulator"
MEANINGS = {
    REWARDS["trace"]: "The cost that each step happened to have. Nothing of the model is used.",
    REWARDS["trace"] + _BRANCHED: "The same, but it tries several decisions from each state on the same "
    "random numbers, which only a simulator allows. Every try counts as a step.",
    REWARDS["log"]: "The sampled cost, through a logarithm.",
    REWARDS["expected"]: "Each step's mean cost over packet losses, computed from the model.",
    MODEL: "The plant, the reception law and the links, which it also reads as it decides.",
    GENERATED: "The models of other networks. This one's it reads only as it decides.",
    NOTHING: "A scheduler: a fixed rule, or a solution computed from the model.",
    UNKNOWN: "An outside policy. What --trained-on says of one is marked as stated, and is not checked.",
}


def settings_of(word: str, scenario: Scenario) -> Settings | None:
    """How the agent that a word names was trained; None if it is not a run folder or a shipped agent."""
    if found := SHIPPED_AGENT.fullmatch(word):
        return Weights.read(pretrained_file(found[1], scenario, int(found[2] or 0))).settings
    return Run.open(word).settings if os.path.isdir(word) else None


def trained_on(settings: Settings) -> str:
    if settings.env:
        return f"the reward of {settings.env}"
    if kind_of(settings.algo) == "model-free":
        given = settings.hyperparams
        return REWARDS[given.get("reward", "expected")] + _BRANCHED * (given.get("branches", 1) > 1)
    latest = GENERATED if settings.suites else MODEL
    first = GENERATED if settings.init == PRETRAINED else "another run's weights" if settings.init else latest
    return latest if first == latest else f"{first}, then {latest}"


def given_instead(word: str, settings: Settings, scenario: Scenario) -> str:
    """What to add to `trained_on` where a model-based agent decides with another model than it trained on.

    It is handed the scenario that it acts on, which a model-free agent beside it is not.
    """
    if kind_of(settings.algo) == "model-free" or settings.suites:
        return ""
    shipped = word.startswith("pretrained:")
    then = pretrained_scenario(settings.algo, scenario) if shipped else Run.open(word).scenario
    keys = [key for key in Scenario.model_fields if key not in ("name", "horizon")]
    if then is None or not (changed := [key for key in keys if getattr(then, key) != getattr(scenario, key)]):
        return ""
    return f" of {then.name}, but given this scenario's model (changed: {', '.join(changed)})"
