"""One cell of a sweep. It travels as a value and its run folder comes back as bytes, so no disk is shared."""

import itertools
import shutil
import tempfile
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.learners.settings import Settings
from agents.runs.folder import AGENT, Run, file_name
from agents.runs.loading import check_env
from agents.runs.weights import Weights
from agents.wrapped.user_env import UserEnv
from relay_gym import InputError, Scenario
from relay_gym.runtime.writing import partial_path, write_bytes, write_text
from relay_gym.scenario.units import decibels

CellResult = dict[str, bytes] | str  # the run folder's files, or what went wrong


@dataclass(frozen=True)
class Cell:
    scenario: Scenario
    settings: Settings
    overrides: dict[str, Any]
    device: str = "cpu"

    @property
    def name(self) -> str:
        scenario, settings = self.scenario, self.settings
        unit = scenario.power_unit or ""
        budget = decibels(scenario.power_budget) if unit == "dBm" else scenario.power_budget
        problem = file_name(scenario.name) + f"-budget{budget:.12g}{unit}" * scenario.has_power
        if settings.env:
            source, _, env_id = settings.env.rpartition(":")
            problem = f"{file_name(Path(source).name.removesuffix('.py'))}-{file_name(env_id)}-{problem}"
        return f"{settings.algo}-{problem}-seed{settings.seed}"

    def is_finished(self, out: Path) -> bool:
        """A cell's folder appears only when it is complete. One made with other settings is an error."""
        if not (out / self.name).exists():
            return False
        run, mine = Run.open(out / self.name), self.settings
        # The same command counts as the same run, though the tuned settings may have changed since.
        same_settings = run.settings.command == mine.command or run.settings.hyperparams == mine.hyperparams
        same_settings &= run.settings.env == mine.env
        if not same_settings or (run.scenario, run.settings.n_timesteps) != (self.scenario, mine.n_timesteps):
            raise InputError(
                f"{run.folder} holds a run with other settings and is never overwritten; choose another --out"
            )
        check_env(run, to_train=True)
        if Weights.read(run.folder / AGENT).steps < mine.n_timesteps:
            raise InputError(f"{run.folder} is unfinished; go on with --resume, or move it away")
        return True

    def train(self) -> CellResult:
        from agents.runs.training import Interrupted, train

        settings = self.settings
        try:
            with tempfile.TemporaryDirectory(prefix="relay-gym-") as scratch:
                folder = train(
                    settings.algo,
                    self.scenario,
                    env=settings.env and UserEnv(settings.env, settings.env_folder),
                    n_timesteps=settings.n_timesteps,
                    seed=settings.seed,
                    hyperparams=self.overrides,
                    out=scratch,
                    device=self.device,
                    checkpoint_seconds=float("inf"),
                )
                return {
                    path.relative_to(folder).as_posix(): path.read_bytes()
                    for path in folder.rglob("*")
                    if path.is_file()
                }
        except Interrupted:  # its checkpoint has gone with the scratch folder
            return "the worker process was told to stop"
        except InputError as error:
            return str(error)
        except Exception:
            return traceback.format_exc()

    def store(self, out: Path, result: CellResult) -> str | None:
        """Write the run folder; or write NAME.error.txt and return its last line."""
        log, partial = out / f"{self.name}.error.txt", partial_path(out / self.name)
        if isinstance(result, str):
            write_text(log, result)
            return result.strip().splitlines()[-1]
        shutil.rmtree(partial, ignore_errors=True)
        for name, content in result.items():
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            write_bytes(partial / name, content)
        partial.rename(out / self.name)
        log.unlink(missing_ok=True)
        return None


def grid(
    algos: Sequence[str],
    problems: Sequence[tuple[Scenario, UserEnv | None]],
    seeds: Sequence[int],
    n_timesteps: int | None,
    overrides: Mapping[str, Any],
    device: str = "cpu",
) -> list[Cell]:
    """A problem is a scenario, and the user's environment to train on, if any."""
    cells: dict[str, Cell] = {}
    for seed, (scenario, env), algo in itertools.product(seeds, problems, algos):
        settings = Settings.choose(algo, scenario, seed, n_timesteps, overrides, env=env)
        cell = Cell(scenario, settings, dict(overrides), device)
        if cells.setdefault(cell.name, cell) != cell:
            if env:
                raise InputError(f"two different environments would share the folder {cell.name}; rename one")
            raise InputError(f"two different scenarios are called {scenario.name!r}; give each its own name")
    return list(cells.values())
