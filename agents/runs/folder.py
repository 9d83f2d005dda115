"""Run folders. docs/training.md describes their files."""

import csv
import dataclasses
import importlib.metadata
import os
import platform
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import relay_gym
from agents.learners.settings import Settings
from agents.runs.storage import atomic, fresh_folder, partial_path, read_json, to_json, write_csv, write_text
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario

RUN, SCENARIO, AGENT, CHECKPOINT, PROGRESS = (
    "run.json",
    "scenario.toml",
    "agent.npz",
    "model.zip",
    "progress.csv",
)
_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text)[:60]


def _scenario_files(scenario: Scenario) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory(prefix="relay-gym-") as scratch:
        scenario.save(Path(scratch, SCENARIO))
        return {path.name: path.read_bytes() for path in Path(scratch).iterdir()}


def _is_false_start(folder: Path, files: dict[str, bytes]) -> bool:
    """Whether a folder holds no more than a start on these files, so that writing them loses nothing."""
    partials = [partial_path(folder / name) for name in (*files, RUN)]
    return folder.is_dir() and all(
        path in partials
        or (path.name in files and path.is_file() and files[path.name].startswith(path.read_bytes()))
        for path in folder.iterdir()
    )


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: Settings

    @classmethod
    def create(cls, out: Path | None, scenario: Scenario, settings: Settings) -> "Run":
        """Begin a run. After a kill it can be begun again until run.json is there, and then resumed."""
        files = _scenario_files(scenario)
        if out is None or not _is_false_start(out, files):
            problem = settings.env.rpartition(":")[2] if settings.env else scenario.name
            out = fresh_folder(out, Path("runs", f"{settings.algo}-{file_name(problem)}"))
        for name, content in files.items():
            with atomic(out / name) as file:
                file.write(content)
        run = cls(out, scenario, settings)
        run.describe()
        return run

    def describe(self) -> None:
        versions = {"relay-gym": relay_gym.__version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
        if self.settings.algo == "recurrent-ppo":
            versions["sb3-contrib"] = importlib.metadata.version("sb3-contrib")
        # A scenario file that has lost its last lines can still be valid, so its length is kept.
        lines = len((self.folder / SCENARIO).read_bytes().splitlines())
        content = {
            "settings": dataclasses.asdict(self.settings),
            "versions": versions,
            "scenario_lines": lines,
        }
        write_text(self.folder / RUN, to_json(content))

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Run":
        folder = Path(folder).expanduser()
        if not folder.is_dir():
            raise InputError(f"{folder}: no such run folder")
        content, path = read_json(folder / RUN), folder / SCENARIO
        try:
            settings, lines = Settings(**content["settings"]), int(content["scenario_lines"])
        except (KeyError, TypeError):
            raise InputError(f"{folder / RUN} is damaged") from None
        if not path.is_file() or len(path.read_bytes().splitlines()) < lines:
            raise InputError(f"{path} is missing or cut short")
        return cls(folder, Scenario.load(path), settings)

    def progress(self) -> list[dict[str, float]]:
        """The learning curve so far."""
        path = self.folder / PROGRESS
        if not path.exists():
            return []
        try:
            rows = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
            return [
                {"steps": int(row["steps"])}
                | {key: float(row[key]) for key in ("seconds", "mean_trace", "mean_power")}
                for row in rows
            ]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is cut short or damaged") from None

    def save_progress(self, rows: list[dict[str, float]]) -> None:
        write_csv(self.folder / PROGRESS, rows)
