"""What a policy remembers, and copies of it that remember apart.

Memory can be anywhere that the policy's code reaches: attributes, closures, default arguments, globals
and class attributes. Pickling visits the first, and is taught here to visit the rest.
"""

import copy
import copyreg
import functools
import pickle
import random
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, MethodWrapperType, ModuleType
from typing import Any

import numpy as np

from relay_gym.model.network import Network
from relay_gym.scenario import Scenario
from relay_gym.state import Policy

_LARGEST_SNAPSHOT = 4 * 2**20  # bytes; a larger policy is taken to have memory
_OUR_PACKAGES = ("relay_gym", "baselines", "agents")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed package's, and so not the user's own code."""
    name = module or ""
    if name.partition(".")[0] in (*_OUR_PACKAGES, *sys.stdlib_module_names):
        return True
    return (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_INSTALLED)


def _is_generator(value: Any) -> bool:
    return isinstance(value, (*_GENERATORS, getattr(sys.modules.get("torch"), "Generator", ())))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


class _Snapshot(pickle.Pickler):
    """All that a policy can reach, as bytes that are only ever compared."""

    def __init__(self, policy: Policy) -> None:
        self._parts: list[bytes] = []
        self._size = 0
        super().__init__(self, pickle.HIGHEST_PROTOCOL)
        own = type(policy).__module__
        self._own_module = None if own.partition(".")[0] in _OUR_PACKAGES else own
        self.constants: list[Any] = []  # that copies can share
        self.generators: list[Any] = []  # of random numbers
        self.held_by_code: list[Any] = []  # a copy's functions would still use the original of these
        self.has_user_code = False
        self._whole = True
        try:
            with warnings.catch_warnings(action="ignore"):
                self.dump(policy)
        except Exception:  # objects refuse to be pickled with errors of any kind
            self._whole, self.has_user_code = False, True

    @property
    def content(self) -> bytes | None:
        """None if some part cannot be seen into, or there is too much to compare at every step."""
        return b"".join(self._parts) if self._whole else None

    def write(self, data: bytes) -> None:
        self._size += memoryview(data).nbytes
        self._whole &= self._size <= _LARGEST_SNAPSHOT
        if self._whole:
            self._parts.append(memoryview(data).tobytes())

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Scenario | Network | ModuleType):
            self.constants.append(value)
            return id(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        """Stand code in by what it holds, where pickle would write only its name."""
        if value is list:
            return NotImplemented
        if _is_generator(value):
            self.generators.append(value)
        if isinstance(value, FunctionType):
            held = self._held_by_function(value)
        elif isinstance(value, type):
            held = self._held_by_class(value)
        elif isinstance(value, BuiltinMethodType | MethodWrapperType):
            held = [value.__self__]
        elif isinstance(value, MethodType):
            return _stand_in([value.__self__, value.__func__])
        else:
            return self._reduce(value)
        self.held_by_code += held
        return _stand_in(held)

    def _reduce(self, value: Any) -> Any:
        """As pickle does, but going on past an object that refuses, such as a lock or an open file."""
        try:
            special = copyreg.dispatch_table.get(type(value))
            reduced = special(value) if special else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:
            self._whole = False
            return _stand_in([])
        return _stand_in([reduced]) if isinstance(reduced, str) else reduced

    def _is_users(self, module: str | None) -> bool:
        users = module == self._own_module or not is_library(module)
        self.has_user_code |= users
        return users

    def _held_by_function(self, function: FunctionType) -> list[Any]:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        if self._is_users(function.__globals__.get("__name__")):
            names = list(_names_in(function.__code__))
            used = [function.__globals__[name] for name in names if name in function.__globals__]
            for module in [value for value in (*held, *used) if isinstance(value, ModuleType)]:
                if self._is_users(module.__name__):
                    used += [vars(module)[name] for name in names if name in vars(module)]
            held += [*used, *(function.__defaults__ or ()), function.__kwdefaults__, vars(function)]
        return held

    def _held_by_class(self, kind: type) -> list[Any]:
        held = []
        for parent in kind.__mro__:
            if self._is_users(parent.__module__):
                for name, value in vars(parent).items():
                    if name in ("__call__", "__getattr__") or not name.startswith(("__", "_abc_")):
                        held.append(_function_behind(value))
        return held


def _stand_in(items: list[Any]) -> tuple[Any, ...]:
    """Pickle's recipe for a list of these items."""
    return list, (), None, iter(items)


def _function_behind(attribute: Any) -> Any:
    if isinstance(attribute, staticmethod | classmethod):
        return attribute.__func__
    if isinstance(attribute, functools.cached_property):
        return attribute.func
    return attribute.fget if isinstance(attribute, property) else attribute


class Memory:
    """What a policy holds now, to tell later whether deciding has changed it."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._before = self._now()

    def _now(self) -> bytes | None:
        content = _Snapshot(self._policy).content
        return content and content + pickle.dumps((np.random.get_state(), random.getstate()))

    def may_have_changed(self) -> bool:
        return self._before is None or self._now() != self._before


class Copier:
    """Makes copies of a policy as it was given. Where a copy would not be true, it gives the policy itself.

    The copies share their random generators, so that each episode goes on to new draws.
    """

    def __init__(self, policy: Policy) -> None:
        snapshot = _Snapshot(policy)
        self.has_user_code = snapshot.has_user_code
        self._policy, self._shared = policy, {id(value): value for value in snapshot.constants}
        try:
            self._shared |= {id(value): copy.deepcopy(value) for value in snapshot.generators}
            copies = dict(self._shared)
            copy.deepcopy(policy, copies)
        except Exception:  # as in pickling
            self.copyable = False
            return
        # With `self.act = lambda: self.count`, a copy would count for itself and read the original's count.
        torn = {id(value) for value in snapshot.held_by_code} & (copies.keys() - self._shared.keys())
        self.copyable = not torn

    def __call__(self) -> Policy:
        return copy.deepcopy(self._policy, dict(self._shared)) if self.copyable else self._policy
