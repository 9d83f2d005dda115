"""A user's class, function or checkpoint as a policy."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from agents.policies import FunctionPolicy
from agents.user_modules import blaming, import_user_module, place_of
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv
from relay_gym import InputError, Policy, Scenario

_WANTED = "a policy with decide(state), or a function from an observation to an action"


class LoaderError(InputError):
    """The user's loader failed on a checkpoint. A comparison goes on with its other rows."""


def as_policy(found: Any, scenario: Scenario, env: UserEnv | None, action_mode: str = "flat") -> Policy:
    """A policy as it is, a class as its instance, and a function behind the observations and actions."""
    if isinstance(found, type):
        found = found(*[scenario][: len(inspect.signature(found).parameters)])
    if isinstance(found, Policy):
        return found
    if not callable(found):
        raise InputError(f"expected {_WANTED}, got {_kind_of(found)}")
    if env:
        try_out(env.on(scenario))
        return WrappedPolicy(found, env, scenario)
    return FunctionPolicy(found, scenario, getattr(found, "action_mode", action_mode))


def _kind_of(found: Any) -> str:
    return "None" if found is None else f"an object of type {type(found).__name__}"


def find(name: str) -> tuple[ModuleType, Any]:
    """The module of MODULE:NAME, and what it holds under that name, which may have dots."""
    source, _, attribute = name.rpartition(":")
    module = import_user_module(source)
    try:
        return module, functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise InputError(f"{source} has no class or function {attribute!r}") from None


def load_checkpoint(
    label: str, loader: str, path: str, scenario: Scenario, env: UserEnv | None
) -> tuple[Policy, str]:
    """The policy that `loader(path)` gives, and the loader's file and line. `label` names it in errors."""
    if not os.path.exists(path):
        raise InputError(f"{label}: no such checkpoint")
    try:
        with blaming(label):
            module, load = find(loader)
        with blaming(label, place := place_of(load)):
            return _call(module, load, path, scenario, env), place
    except InputError as error:
        raise LoaderError(str(error)) from error


def _call(
    module: ModuleType, load: Callable[..., Any], path: str, scenario: Scenario, env: UserEnv | None
) -> Policy:
    asks = callable(load) and "scenario" in inspect.signature(load).parameters
    with _as_main(module):
        found = load(path, scenario=scenario) if asks else load(path)
    if isinstance(found, type) or not (isinstance(found, Policy) or callable(found)):
        kind = "a class" if isinstance(found, type) else _kind_of(found)
        raise InputError(f"the loader must return {_WANTED}, but returned {kind}")
    return as_policy(found, scenario, env, getattr(load, "action_mode", "flat"))


@contextlib.contextmanager
def _as_main(module: ModuleType) -> Iterator[None]:
    """A file that trained as a script pickled its classes as those of `__main__`."""
    main, sys.modules["__main__"] = sys.modules["__main__"], module
    try:
        yield
    finally:
        sys.modules["__main__"] = main
