"""Importing the user's own files, and naming the line at fault in them.

Two files of one name are two modules, and so are the files beside them.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from relay_gym import InputError

_OUR_PACKAGES = ("relay_gym", "baselines", "agents")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_homes: dict[str, Path] = {}  # the folder that each of the user's modules was imported from


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed package's, and so not the user's own code."""
    name = module or ""
    if name.partition(".")[0] in (*_OUR_PACKAGES, *sys.stdlib_module_names):
        return True
    return (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_INSTALLED)


@contextlib.contextmanager
def blaming(name: str, origin: str = "") -> Iterator[None]:
    """Put a policy's or an environment's name on any error. A fault in the user's code gets its line.

    `origin`, from `place_of`, is the code that made the policy. It is named where no other line is at fault.
    """
    try:
        yield
    except (Exception, SystemExit) as error:  # a script may parse its own arguments as it is imported
        places = [origin] * bool(origin) + [
            f"{frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if not _is_library(frame.f_globals.get("__name__", "builtins"))
        ]
        place = f" ({places[-1]})" if places else ""
        if isinstance(error, InputError):
            raise type(error)(f"{name}: {error}{place * bool(origin)}") from error
        if places or isinstance(error, SyntaxError):
            raise InputError(f"{name}: {type(error).__name__}: {error}{place}") from error
        error.add_note(f"while running {name}")
        raise


def place_of(code: Any) -> str:
    """The file and the line at which a function or a class begins, or for any other object, its class."""
    code = inspect.unwrap(code if inspect.isroutine(code) or inspect.isclass(code) else type(code))
    if function := getattr(code, "__code__", None):
        return f"{function.co_filename}, line {function.co_firstlineno}"
    try:
        return f"{inspect.getfile(code)}, line {inspect.getsourcelines(code)[1]}"
    except (OSError, TypeError):  # built in, or typed at a prompt
        return code.__qualname__


def import_user_module(name: str, home: Path | None = None) -> ModuleType:
    """A module by the path of its .py file, or by its name in the current folder or on the Python path.

    `home`, from an earlier `home_of`, comes before all of those if the module is still there.
    """
    path = Path(name)
    folder = (path.parent if path.suffix == ".py" else Path()).resolve()
    if home and _holds(home, path.stem if path.suffix == ".py" else name):
        folder = home
    gone = f"; it is no longer in {home}" if home else ""
    if path.suffix == ".py" and not (folder / path.name).is_file():
        raise InputError(f"no such file{gone}")
    _look_first_in(folder)
    before = set(sys.modules)
    try:
        return _import_file(folder / path.name) if path.suffix == ".py" else importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and one of its own imports is not
        raise InputError(f"no module {name!r} in the current folder or on the Python path{gone}") from None
    finally:
        _homes.update({new: folder for new in sys.modules.keys() - before if _is_in(folder, new)})


def home_of(module: ModuleType) -> str | None:
    """The folder from which a module of the user's can be imported; None for an installed one."""
    if not module.__file__ or _is_library(module.__name__):
        return None
    depth = module.__name__.count(".") + hasattr(module, "__path__")
    return str(Path(module.__file__).absolute().parents[depth])


def _holds(folder: Path, module: str) -> bool:
    top = module.partition(".")[0]
    return (folder / f"{top}.py").is_file() or (folder / top).is_dir()


def _is_in(folder: Path, module: str) -> bool:
    return not _is_library(module) and _holds(folder, module)


def _look_first_in(folder: Path) -> None:
    """Make imports find this folder's files, even where another folder's have been imported by that name."""
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    for module, home in list(_homes.items()):
        if home != folder and _is_in(folder, module):
            sys.modules.pop(module, None)
            del _homes[module]
    importlib.invalidate_caches()


def _import_file(path: Path) -> ModuleType:
    """Under its own name, as pickles of its classes expect, unless another module has that."""
    name, known = path.stem, sys.modules.get(path.stem)
    if name in sys.stdlib_module_names or (known and getattr(known, "__file__", None) != str(path)):
        name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
