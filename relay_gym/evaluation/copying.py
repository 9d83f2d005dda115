"""Fresh copies of a policy, so that no episode inherits the memory of another."""

import contextlib
import copy
import gc
import inspect
import random
import sys
from collections.abc import Iterator
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from relay_gym.model.network import Network, network
from relay_gym.scenario import Scenario
from relay_gym.state import Policy

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_NOT_COPIED = (FunctionType, CellType, MethodType, BuiltinMethodType, tuple)  # at least not always

Parts = dict[int, Any]  # the `memo` of `copy.deepcopy`: the copy of each part, by the id of its original


class Copier:
    """Makes copies of a policy as it was given, or gives the policy itself if it is not `copyable`.

    The copies share their random generators, so that each episode goes on to new draws. A policy that
    declares `remembers = False` needs no copies.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy, self.copyable, self.bytes_each = policy, False, 0
        self._generators: Parts = {}
        # Not through `__getattr__`: a wrapper may have memory where the policy inside it has none.
        self.is_memoryless = inspect.getattr_static(policy, "remembers", None) is False
        if self.is_memoryless:
            return
        self._constants: Parts = {id(module): module for module in list(sys.modules.values())}
        if isinstance(scenario := getattr(policy, "scenario", None), Scenario):
            self._constants |= {id(part): part for part in (scenario, network(scenario))}
        torch_generator = getattr(sys.modules.get("torch"), "Generator", ())
        try:
            copy.deepcopy(policy, first := dict(self._constants))
            self._constants |= _of_kind(first, (Scenario, Network))
            self._generators = _of_kind(first, (*_GENERATORS, torch_generator))
            copy.deepcopy(policy, memo := self._shared())
        except Exception:  # objects refuse to be copied with errors of any kind
            return
        # Under its own id, the memo keeps the originals alive.
        parts = {key: memo[key] for key in memo.keys() - self._shared().keys() - {id(memo)}}
        self.copyable = not _refer_to_originals(parts)
        self.bytes_each = sum(map(sys.getsizeof, parts.values()))

    def __call__(self) -> Policy:
        return copy.deepcopy(self._policy, self._shared()) if self.copyable else self._policy

    @contextlib.contextmanager
    def draws_undone(self) -> Iterator[None]:
        """For checks. Afterwards the copies' generators, NumPy's and Python's are where they were before."""
        generators, numpy_state, python_state = self._generators, np.random.get_state(), random.getstate()
        self._generators = copy.deepcopy(generators)
        try:
            yield
        finally:
            self._generators = generators
            np.random.set_state(numpy_state)
            random.setstate(python_state)

    def _shared(self) -> Parts:
        return self._constants | self._generators


def _of_kind(parts: Parts, kinds: tuple[Any, ...]) -> Parts:
    return {key: part for key, part in parts.items() if isinstance(part, kinds)}


def _refer_to_originals(parts: Parts) -> bool:
    """Functions are not copied. With `self.act = lambda: self.count`, a copy reads the original's count."""
    pending, seen = gc.get_referents(*parts.values()), set()
    while pending:
        if id(item := pending.pop()) in parts:
            return True
        if isinstance(item, _NOT_COPIED) and id(item) not in seen:
            seen.add(id(item))
            pending += gc.get_referents(item)
    return False
