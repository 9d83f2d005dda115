"""Importing the user's own files. Two of one name are two modules, and so are the files beside them."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from relay_gym.episodes.memory import is_library
from relay_gym.errors import InputError

_homes: dict[str, Path] = {}  # the folder that each of the user's modules was imported from


def import_user_module(name: str) -> ModuleType:
    """A module by the path of its .py file, or by its name in the current folder or on the Python path."""
    path = Path(name)
    if path.suffix == ".py" and not path.is_file():
        raise InputError("no such file")
    folder = (path.parent if path.suffix == ".py" else Path()).resolve()
    _look_first_in(folder)
    before = set(sys.modules)
    try:
        return _import_file(folder / path.name) if path.suffix == ".py" else importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and one of its own imports is not
        raise InputError(f"no module {name!r} in the current folder or on the Python path") from None
    finally:
        _homes.update({new: folder for new in sys.modules.keys() - before if _is_in(folder, new)})


def _is_in(folder: Path, module: str) -> bool:
    top = module.partition(".")[0]
    return not is_library(module) and ((folder / f"{top}.py").is_file() or (folder / top).is_dir())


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
