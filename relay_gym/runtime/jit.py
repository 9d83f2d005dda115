"""How the project compiles with Numba.

Numba optimises a function once more inside every function above it, so the time to compile grows
with the depth of calls and the width of the tuples passed. Keep compiled code two or three calls
deep, and put it together in Python, from `stage`s.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import types
from numba.experimental import structref

from relay_gym.errors import UnsupportedError
from relay_gym.runtime.cache import cache_folder
from relay_gym.runtime.compiling import watcher

if numba.config.DISABLE_JIT:
    raise UnsupportedError("relay-gym needs compiled integer arithmetic; unset NUMBA_DISABLE_JIT")

F = TypeVar("F", bound=Callable[..., Any])
Stage = Callable[[int, int], None]  # does its work for the copies from `start` to `stop` - 1
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _cached(function: F, allocates: bool) -> F:
    package = Path(sys.modules[function.__module__.partition(".")[0]].__file__ or "").parent
    folder, previous = cache_folder(package), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        dispatcher = numba.njit(cache=folder is not None, _nrt=allocates, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    watcher.watch(dispatcher, cached=folder is not None)
    return dispatcher


def entry(function: F) -> F:
    """Compile a function that Python calls. It may allocate, releases the GIL, and is cached on disk."""
    return _cached(function, allocates=True)


def kernel(function: F) -> F:
    """An `entry` that does not allocate, which makes a call cheap. It ends in `start` and `stop`."""
    return _cached(function, allocates=False)


def stage(function: Any, *arguments: Any) -> Stage:
    """A `kernel` with all its arguments given but the last two, compiled now for exactly their types."""
    signature = tuple(numba.typeof(argument) for argument in (*arguments, 0, 0))
    return functools.partial(function.compile(signature), *arguments)


def compiled(function: F) -> F:
    """Compile a function that only compiled code calls. It must not allocate or return an array.

    That spares it reference counting, which would cost more than its arithmetic.
    """
    return numba.extending.register_jitable(_nrt=False, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """Like `compiled`, for a function in an inner loop."""
    return numba.extending.register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)


@inlined
def span(start: int, stop: int) -> range:
    """A range of unsigned indices. They cannot wrap around, so loops over them vectorise."""
    return range(np.uint64(start), np.uint64(stop))


@structref.register
class _HandleType(types.StructRef):  # type: ignore[name-defined]
    pass


class Handle(structref.StructRefProxy):
    """Named tuples of arrays behind one pointer, which is far quicker to pass than the arrays.

    Each module makes its own in an `entry`. A shared maker's cache would hold, and import, the types
    of all its callers.
    """

    content: Any


structref.define_proxy(Handle, _HandleType, ["content"])
