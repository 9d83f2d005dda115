"""Which of an agent's training seeds count: one that was cut off, or a copy, would falsify their mean."""

import hashlib
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agents.runs.folder import AGENT, CHECKPOINT, RUN, Run
from agents.runs.weights import Weights


class Training(NamedTuple):
    """How far a run folder or an SB3 zip got."""

    steps: int
    planned: int | None  # unknown for a zip, which may well be the best checkpoint of a longer run
    checksum: bytes | None  # of the stored weights

    @property
    def finished(self) -> bool:
        return self.steps >= (self.planned or 1)

    @property
    def shortfall(self) -> str:
        if self.planned is None:
            return "has taken 0 steps"
        return f"is unfinished, at {self.steps:,} of {self.planned:,} steps (go on with --resume)"


def training_of(path: str | os.PathLike[str]) -> Training | None:
    """None for any other policy, and for a zip that cannot be read: loading it will say why."""
    if Path(path, RUN).is_file():
        agent, planned = Path(path, AGENT), Run.open(path).settings.n_timesteps
        if not agent.exists():
            return Training(0, planned, None)
        return Training(Weights.read(agent).steps, planned, hashlib.sha256(agent.read_bytes()).digest())
    model = Path(os.fspath(path).removesuffix(".zip") + ".zip")
    try:
        with zipfile.ZipFile(model) as archive:
            steps, weights = json.loads(archive.read("data"))["num_timesteps"], archive.read("policy.pth")
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        return None
    of_run = model.name == CHECKPOINT and model.with_name(RUN).is_file()
    total = Run.open(model.parent).settings.n_timesteps if of_run else None
    return Training(steps, total, hashlib.sha256(weights).digest())


def uncounted(paths: Sequence[str]) -> dict[str, str]:
    """Those of one row's seeds that are left out, each with the reason.

    Unfinished seeds count only where none has finished, and then only those that got furthest.
    """
    known = {path: found for path in sorted(paths, key=originals_first) if (found := training_of(path))}
    any_finished = any(each.finished for each in known.values())
    furthest = max((each.steps for each in known.values()), default=0)
    reasons: dict[str, str] = {}
    originals: dict[bytes, str] = {}
    for path, training in known.items():
        if not training.finished and (any_finished or training.steps < furthest):
            reasons[path] = f"{path} {training.shortfall}"
        elif training.checksum and (original := originals.setdefault(training.checksum, path)) != path:
            reasons[path] = f"{path} is a copy of {original}"
    return reasons


def copied_checkpoints(paths: Sequence[str]) -> dict[str, str]:
    """Those of one row's checkpoints that have the bytes of another, each with the reason."""
    reasons: dict[str, str] = {}
    originals: dict[bytes, str] = {}
    for path in sorted(filter(os.path.isfile, paths), key=originals_first) if len(paths) > 1 else ():
        with open(path, "rb") as file:
            original = originals.setdefault(hashlib.file_digest(file, "sha256").digest(), path)
        if original != path:
            reasons[path] = f"{path} is a copy of {original}"
    return reasons


def originals_first(path: str | os.PathLike[str]) -> tuple[int, int]:
    """A key for sorting, since a backup usually lies deeper or has a longer name."""
    return len(Path(path).parts), len(os.fspath(path))
