"""How the project compiles with Numba, and where the compiled code is cached."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.experimental import structref

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


@functools.cache
def _cache_folder(package: Path) -> str | None:
    """A writable folder named after all the compiled source, or None to run uncached.

    Numba notices a change only in a function's own file, so after an edit to a fading law it would
    go on serving the old transition.
    """
    digest = hashlib.sha256()
    for root in sorted({Path(__file__).parents[1], package}):
        for path in sorted(root.rglob("*.py")):
            source = path.read_bytes()
            if b"relay_gym.runtime.jit" in source or b"NamedTuple" in source:
                digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (numba.config.CACHE_DIR, package / "__pycache__", os.path.join(home, "relay-gym")):
        if parent and not str(parent).startswith("~"):  # with no home, "~" stays as it is
            with contextlib.suppress(OSError):
                folder = Path(parent, f"numba-{digest.hexdigest()[:16]}").absolute()
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return str(folder)
    return None


class _QuickCache(FunctionCache):
    """Loads compiled code without first importing all that compiling needs, which takes half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, OSError):  # another Numba, or a cache in flux: take the usual way
            return super().load_overload(sig, target_context)


def entry(function: F) -> F:
    """Compile a function that Python calls. It may allocate, releases the GIL, and is cached on disk."""
    package = Path(sys.modules[function.__module__.partition(".")[0]].__file__ or "").parent
    folder, previous = _cache_folder(package), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        dispatcher = numba.njit(cache=folder is not None, _nrt=True, **_OPTIONS)(function)
        if folder:
            dispatcher._cache = _QuickCache(function)
        return dispatcher
    finally:
        numba.config.CACHE_DIR = previous


def bind(function: Any, *example: Any) -> Callable[..., Any]:
    """An `entry` for arguments of exactly these types, which spares each call the look-up by type."""
    return function.compile(tuple(map(numba.typeof, example)))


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
