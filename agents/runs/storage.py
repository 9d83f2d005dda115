"""Writing files so that a crash or a full disk never costs the old ones, and reading them back."""

import contextlib
import csv
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from relay_gym.errors import InputError

FORMAT_VERSION = 1  # of run folders, agents and results


def partial_path(path: Path) -> Path:
    """Where `path` is kept until it is complete."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    partial = partial_path(path)
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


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
        raise InputError(f"{where} is cut short or damaged") from None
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


def fresh_folder(wanted: Path | None, stem: Path) -> Path:
    """Create `wanted`, which must be new or empty, or else the first of STEM-1, STEM-2, ... that is free."""
    if wanted is not None:
        if wanted.exists() and (not wanted.is_dir() or any(wanted.iterdir())):
            raise InputError(f"{wanted} already exists and is never overwritten; choose another --out")
        wanted.mkdir(parents=True, exist_ok=True)
        return wanted
    stem.parent.mkdir(parents=True, exist_ok=True)
    number = 1
    while True:
        with contextlib.suppress(FileExistsError):
            (folder := stem.with_name(f"{stem.name}-{number}")).mkdir()
            return folder
        number += 1
