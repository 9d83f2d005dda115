"""Where compiled code is kept between runs."""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

import numba


@functools.cache
def cache_folder(package: Path) -> str | None:
    """A writable folder named after all the compiled source, or None to run uncached.

    Numba notices a change only in a function's own file, so after an edit to a reception curve it
    would go on serving the old transition.
    """
    digest = hashlib.sha256()
    for root in sorted({Path(__file__).parents[1], package}):
        for path in sorted(root.rglob("*.py")):
            source = path.read_bytes()
            if b"relay_gym.runtime.jit" in source or b"import numba" in source or b"NamedTuple" in source:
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
