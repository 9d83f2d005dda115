"""Run folders. docs/training.md describes their files."""

import contextlib
import csv
import dataclasses
import importlib.metadata
import math
import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path

import relay_gym
from agents.learners.settings import Settings
from agents.runs.storage import finished_files, make_folder, read_json, refuse_used, to_json
from relay_gym import InputError, Scenario
from relay_gym.runtime.writing import write_bytes, write_text
from relay_gym.scenario import saved_files

RUN = "run.json"
SCENARIO = "scenario.toml"
AGENT = "agent.npz"
CHECKPOINT = "model.zip"
PROGRESS = "progress.csv"
RESULT = "result.npz"  # of a recorded run, in place of its agent
_NO_INTERVAL = {"mean_trace_low": -math.inf, "mean_trace_high": math.inf}  # as older releases stored none
_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text)[:60]


def make_run_folder(out: Path | None, scenario: Scenario, settings: Settings) -> Path:
    """`out`, or a new folder under runs/."""
    problem = settings.env.rpartition(":")[2] if settings.env else scenario.name
    return make_folder(out, Path("runs", f"{settings.algo}-{file_name(problem)}"))


def _is_false_start(folder: Path, files: dict[Path, bytes]) -> bool:
    """Whether a folder holds no more than a start on these files, so that writing them loses nothing."""
    return all(
        path in files and path.is_file() and files[path].startswith(path.read_bytes())
        for path in finished_files(folder)
    )


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: Settings
    recorded: str | None = None  # of a run from an outside training loop, what that trained on

    @classmethod
    def create(
        cls, folder: Path, scenario: Scenario, settings: Settings, recorded: str | None = None
    ) -> "Run":
        """Begin a run. After a kill it can be begun again until run.json is there, and then resumed."""
        files = saved_files(scenario, folder / SCENARIO)
        if not _is_false_start(folder, files):
            refuse_used(folder)
        for path, content in files.items():
            write_bytes(path, content)
        run = cls(folder, scenario, settings, recorded)
        run.describe()
        return run

    def describe(self) -> None:
        versions = {"relay-gym": relay_gym.__version__, "python": platform.python_version()}
        for name in (*_LIBRARIES, *["sb3-contrib"] * (self.settings.algo == "recurrent-ppo")):
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # a light install
                versions[name] = importlib.metadata.version(name)
        # A scenario file that has lost its last lines can still be valid, so its length is kept.
        lines = len((self.folder / SCENARIO).read_bytes().splitlines())
        content = {
            "settings": dataclasses.asdict(self.settings),
            "versions": versions,
            "scenario_lines": lines,
        }
        write_text(
            self.folder / RUN, to_json(content | ({"recorded": self.recorded} if self.recorded else {}))
        )

    @classmethod
    def open(cls, folder: str | os.PathLike[str], *, needs_agent: bool = True) -> "Run":
        folder = Path(folder).expanduser()
        if not folder.is_dir():
            raise InputError(f"{folder}: no such run folder")
        content, path = read_json(folder / RUN), folder / SCENARIO
        try:
            settings, lines = Settings(**content["settings"]), int(content["scenario_lines"])
        except (KeyError, TypeError):
            raise InputError(f"{folder / RUN} is damaged") from None
        if (recorded := content.get("recorded")) and needs_agent:
            raise InputError(
                f"{folder} was written by a Recorder, and holds scores but no agent. Give it to report, "
                "or give your checkpoints to compare as 'NAME=algo.py:load(PATH)'"
            )
        if not path.is_file() or len(path.read_bytes().splitlines()) < lines:
            raise InputError(f"{path} is missing or cut short")
        return cls(folder, Scenario.load(path), settings, recorded)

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
                | {key: float(row.get(key) or end) for key, end in _NO_INTERVAL.items()}
                for row in rows
            ]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is cut short or damaged") from None
