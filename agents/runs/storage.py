"""Results as JSON and CSV with a format version, and their folders, which have one writer at a time."""

import contextlib
import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from relay_gym import InputError
from relay_gym.runtime.writing import exclusive, partial_path, write_text

FORMAT_VERSION = 1  # of run folders, agents and results
_LOCK = ".relay-gym.lock"


class DamagedError(InputError):
    """A file is cut short or garbled, as opposed to missing or of a newer release."""


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON with a format version. What is infinite or undefined becomes null."""
    return json.dumps({"format_version": FORMAT_VERSION} | _finite(content), indent=1, allow_nan=False) + "\n"


def from_json(text: str | bytes, where: Path) -> dict[str, Any]:
    try:
        content = json.loads(text)
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{where} is cut short or damaged") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {version}, but this release reads {FORMAT_VERSION}; "
            "upgrade relay-gym"
        )
    return content


def read_json(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path} is missing")
    return from_json(path.read_bytes(), path)


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """A table with a format_version column. Text that a spreadsheet would run as a formula is quoted."""

    def cell(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n") else value
        )

    table = [
        {key: cell(value) for key, value in row.items()} | {"format_version": FORMAT_VERSION} for row in rows
    ]
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in table for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(table)
    write_text(path, text.getvalue())


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Be a folder's only writer. Another is refused until this one ends, by a kill or otherwise."""
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(exclusive(folder / _LOCK, wait=False))
        except BlockingIOError:
            raise InputError(
                f"{folder} is in use by another process; wait until that ends, or choose another folder"
            ) from None
        yield folder


def finished_files(folder: Path) -> list[Path]:
    """What a folder holds, other than its lock and the files whose writing was cut off."""
    partials = partial_path(Path("*")).name
    return [path for path in folder.iterdir() if path.name != _LOCK and not path.match(partials)]


def make_folder(wanted: Path | None, stem: Path) -> Path:
    """`wanted`, created if it is missing; or else the first of STEM-1, STEM-2, ... that is free."""
    if wanted is not None:
        if not wanted.is_dir():
            refuse_used(wanted)
        wanted.mkdir(parents=True, exist_ok=True)
        return wanted
    stem.parent.mkdir(parents=True, exist_ok=True)
    number = 1
    while True:
        with contextlib.suppress(FileExistsError):
            (folder := stem.with_name(f"{stem.name}-{number}")).mkdir()
            return folder
        number += 1


def refuse_used(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or finished_files(folder)):
        raise InputError(f"{folder} already exists and is never overwritten; choose another --out")


@contextlib.contextmanager
def new_folder(wanted: Path | None, stem: Path) -> Iterator[Path]:
    """A folder as from `make_folder`, which must be empty, and is locked while it is written."""
    with locked(make_folder(wanted, stem)) as folder:
        refuse_used(folder)
        yield folder
