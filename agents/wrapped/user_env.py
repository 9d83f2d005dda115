"""A user's environment id: finding its module, and making it on a given scenario."""

import contextlib
import dataclasses
import difflib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from agents.user_modules import blaming, home_of, import_user_module
from relay_gym import InputError, Scenario
from relay_gym.registry import ENVIRONMENTS

if TYPE_CHECKING:
    from relay_gym.envs.single import RelayKFEnv

ENV_KEYS = ("reward", "action_mode")  # the hyperparameters that are arguments of our environment
_PASS_ON = "its entry point must take **kwargs and pass them on to gym.make"

# What importing each file registered. Two files may use one id, and Gymnasium keeps only the later.
_registered: dict[str | None, dict[str, EnvSpec]] = {}


def preset_behind(env_id: str) -> str | None:
    """The preset of one of our own ids, and None for any other."""
    return ENVIRONMENTS.get(env_id.removeprefix("relay_gym:"))


def split_env(word: str) -> tuple[str, str | None]:
    """POLICY@ENV as its two parts. A file or folder with an @ in its name stays whole."""
    policy, at, env = word.rpartition("@")
    is_env = re.fullmatch(r"(.+:[\w/.-]+|[\w/.-]+-v\d+)", env) and not re.search(r"\.py:\w+$", env)
    on_disk = os.path.exists(word) or os.path.exists(f"{word}.zip")
    return (policy, env) if at and is_env and not on_disk else (word, None)


def layers(env: gym.Env) -> Iterator[gym.Env]:
    """From the outside in: through wrappers, and through an environment that keeps one in an attribute."""
    yield env
    if isinstance(env, gym.Wrapper):
        yield from layers(env.env)
    elif len(held := {id(each): each for each in vars(env).values() if isinstance(each, gym.Env)}) == 1:
        yield from layers(*held.values())


def core_of(env: gym.Env) -> "RelayKFEnv":
    """Our environment, inside the user's."""
    from relay_gym.envs.single import RelayKFEnv

    for layer in layers(env):
        if isinstance(layer, RelayKFEnv):
            return layer
    raise InputError("it does not wrap a relay-gym environment, so there is no scenario to judge it by")


def arguments_of(core: "RelayKFEnv") -> dict[str, str]:
    """The value that it was made with, for each of `ENV_KEYS`."""
    assert core.simulator.codec
    return {"reward": core.simulator.reward_kind, "action_mode": core.simulator.codec.mode}


def same_network(one: Scenario, other: Scenario) -> bool:
    """Whether two scenarios differ at most in their horizon, and in which part of a replay they play."""
    return one.for_training().model_copy(update={"horizon": other.horizon}) == other.for_training()


@dataclass(frozen=True)
class UserEnv:
    name: str  # MODULE:ID, FILE.py:ID, or an id that this process has registered
    folder: str | None = None  # in which the module was found; it is looked for there first
    arguments: Mapping[str, Any] = field(default_factory=dict)  # for `gym.make`

    @classmethod
    def find(cls, name: str) -> "UserEnv":
        """Import it, and note where from, so that it can be found again from any other folder."""
        if ":" not in name and name not in gym.registry:
            raise InputError(
                f"unknown environment {name!r}; choose from {', '.join(ENVIRONMENTS)}, "
                "or write your own as MODULE:ID"
            )
        with cls(name).blamed():
            module, _ = cls(name)._import()
        return cls(name, home_of(module) if module else None)

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Names this environment in any error, with the line of the user's code."""
        return blaming(self.name)

    def _import(self) -> tuple[ModuleType | None, EnvSpec]:
        source, _, env_id = self.name.rpartition(":")
        if not source:
            if env_id not in gym.registry:
                raise InputError("this id is not registered here; train on MODULE:ID to use a run elsewhere")
            return None, gym.registry[env_id]
        before = dict(gym.registry)
        module = import_user_module(source, Path(self.folder) if self.folder else None)
        own = _registered.setdefault(module.__file__, {})
        own |= {key: spec for key, spec in gym.registry.items() if before.get(key) is not spec}
        if spec := own.get(env_id) or gym.registry.get(env_id):
            return module, spec
        close = difflib.get_close_matches(env_id, own, n=1)
        fix = f"did you mean {close[0]!r}?" if close else "it must call gymnasium.register when imported"
        raise InputError(f"{source} registers no environment {env_id!r}; {fix}")

    def make(self, count: int) -> list[gym.Env]:
        _, spec = self._import()
        return [gym.make(spec, disable_env_checker=True, **self.arguments) for _ in range(count)]

    def scenario(self) -> Scenario:
        with self.blamed(), contextlib.closing(self.make(1)[0]) as env:
            return core_of(env).scenario

    def given(self, **arguments: Any) -> "UserEnv":
        """With another `reward` or `action_mode` for our environment inside it."""
        changed = dataclasses.replace(self, arguments={**self.arguments, **arguments})
        if arguments and not changed._takes_effect():
            words = " and ".join(f"{key}={value}" for key, value in arguments.items())
            raise InputError(f"{self.name} cannot be made with {words}; {_PASS_ON}")
        return changed

    def _takes_effect(self) -> bool:
        with self.blamed():
            try:
                (env,) = self.make(1)
            except TypeError:  # its entry point takes no such argument
                return False
            with env:
                found = arguments_of(core_of(env))
        return all(self.arguments.get(key, value) == value for key, value in found.items())

    def on(self, scenario: Scenario) -> "UserEnv":
        """With the fewest arguments that put it on this scenario. It may have to keep its own horizon."""
        kept = {key: value for key, value in self.arguments.items() if key in ENV_KEYS}
        budget, whole = {"power_budget": scenario.power_budget}, {"scenario": scenario.for_training()}
        plain = dataclasses.replace(self, arguments=kept)
        own, close = plain.scenario(), []
        for arguments in ({}, budget, whole, whole | budget):
            tried = dataclasses.replace(self, arguments=kept | arguments)
            with contextlib.suppress(InputError, TypeError):
                found = tried.scenario() if arguments else own
                if same_network(found, scenario):
                    if found.horizon == scenario.horizon:
                        return tried
                    close.append(tried)
        if not close:
            raise InputError(
                f"{self.name} is made on {_in_words(own)}, and cannot be put on "
                f"{'another ' * (_in_words(own) == _in_words(scenario))}{_in_words(scenario)}; "
                f"{_PASS_ON}, and fix no scenario key itself"
            )
        return close[0]


def own_env(env: str | UserEnv | None) -> UserEnv | None:
    """The user's environment of this name; None for no name, or one of ours."""
    if isinstance(env, str):
        return None if preset_behind(env) else UserEnv.find(env)
    return env


def scenario_of(env: str | UserEnv | None) -> Scenario:
    """Of the user's environment or one of ours, which by default is the first."""
    if theirs := own_env(env):
        return theirs.scenario()
    return Scenario.load(ENVIRONMENTS[str(env or "RelayKF-v0").removeprefix("relay_gym:")])


def _in_words(scenario: Scenario) -> str:
    return f"{scenario.name!r} with a budget of {scenario.format_power(scenario.power_budget)}"
