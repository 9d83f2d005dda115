"""Writing files so that a crash, a full disk or a second writer never costs the old ones."""

import contextlib
import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

_WINDOWS = sys.platform == "win32"  # has no flock, and neither renames nor removes an open file
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # as on some network file systems


def partial_path(path: Path) -> Path:
    """Where `path` is kept until it is complete."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def exclusive(path: Path, *, wait: bool) -> Iterator[IO[bytes]]:
    """An empty file, locked against other writers, which is removed at the end unless it was renamed.

    The lock is the operating system's and ends with the process, so a file that a kill leaves is taken over.
    Without `wait`, one that is locked raises BlockingIOError.
    """
    while True:
        with open(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b") as file:
            _lock(file, wait=wait)
            identity = os.fstat(file.fileno())
            if not _is_at(identity, path):  # its last holder has removed or renamed it since it was opened
                continue
            try:
                file.truncate()
                yield file
            finally:
                if _WINDOWS:
                    file.close()
                if _is_at(identity, path):
                    path.unlink()
            return


def _lock(file: IO[bytes], *, wait: bool) -> None:
    if _WINDOWS:
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise


def _is_at(identity: os.stat_result, path: Path) -> bool:
    try:
        return os.path.samestat(identity, path.stat())
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk.

    As with a plain write, a link is followed, permissions stay, and a read-only file is refused.
    """
    if path.exists() and not path.is_file():  # a pipe or a device holds nothing to lose
        with path.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    partial = partial_path(target)
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        with exclusive(partial, wait=True) as file:
            with contextlib.suppress(OSError):  # a new file, or a file system without permissions
                shutil.copymode(target, partial)
            yield file
            _sync(file)
            if _WINDOWS:
                file.close()
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _sync(file: IO[bytes]) -> None:
    file.flush()
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        os.fsync(file.fileno())


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace none of the files until all are on disk. The first is replaced last."""
    with contextlib.ExitStack() as pending:
        for path, content in files.items():
            file = pending.enter_context(atomic(path))
            file.write(content)
            _sync(file)
