"""The training loop's surroundings: progress, logs, checkpoints, Ctrl-C and resuming."""

import contextlib
import dataclasses
import os
import pickle
import signal
import threading
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from agents.learners.base import Learner
from agents.learners.registry import LEARNERS
from agents.learners.settings import Settings
from agents.runs.folder import AGENT, CHECKPOINT, Run
from agents.runs.storage import atomic
from agents.runs.weights import Weights, shape_of
from agents.studies.comparison import curve_point
from relay_gym.errors import InputError
from relay_gym.scenario import Scenario, Source

CURVE_POINTS = 12


class Interrupted(KeyboardInterrupt):
    """Training was stopped, and saved."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.folder = folder


def train(
    algo: str = "ppo",
    scenario: Source = "paper-one-relay",
    *,
    n_timesteps: int | None = None,
    seed: int = 0,
    hyperparams: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = False,
) -> Path:
    """Train an agent and return its run folder: `out`, which must be new or empty, or one under runs/."""
    scenario = Scenario.load(scenario)
    settings = Settings.choose(algo, scenario, seed, n_timesteps, hyperparams)
    with _one_thread():
        learner = _build(scenario, settings)
        run = Run.create(None if out is None else Path(out), scenario, settings)
        _Stretch(run, learner, checkpoint_seconds).finish(progress)
    return run.folder


def resume(
    folder: str | os.PathLike[str],
    *,
    n_timesteps: int | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = False,
) -> Path:
    """Go on from a run's last checkpoint, to its own number of steps or to `n_timesteps` in all."""
    run = Run.open(folder)
    if n_timesteps is not None and n_timesteps != run.settings.n_timesteps:
        command = f"{run.settings.command} && python train.py --resume RUN -n {n_timesteps}"
        run = dataclasses.replace(
            run, settings=dataclasses.replace(run.settings, n_timesteps=n_timesteps, command=command)
        )
    with _one_thread():
        learner, path = _build(run.scenario, run.settings), run.folder / CHECKPOINT
        if path.exists():
            try:
                learner.restore(path)
            except (
                ValueError,
                RuntimeError,
                KeyError,
                EOFError,
                OSError,
                AssertionError,
                zipfile.BadZipFile,
                pickle.UnpicklingError,
            ):
                raise InputError(f"{path} is cut short or damaged") from None
        elif (run.folder / AGENT).exists():
            raise InputError(f"{path} is missing, so this run cannot go on")
        if n_timesteps is not None:
            if n_timesteps <= learner.steps:
                raise InputError(f"{run.folder} has already taken {learner.steps} steps; ask for more")
            run.describe()
        _Stretch(run, learner, checkpoint_seconds).finish(progress)
    return run.folder


def _build(scenario: Scenario, settings: Settings) -> Learner:
    try:
        return LEARNERS[settings.algo](scenario, settings)
    except InputError:
        raise
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"{settings.algo} refuses these hyperparameters: {error}") from error


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and one thread makes runs repeatable."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def _deferred_stop() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into a flag, so that no update is cut in half."""
    stop = threading.Event()
    before: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def request(*_: Any) -> None:
        stop.set()
        restore()

    if threading.current_thread() is threading.main_thread():
        before.update({number: signal.signal(number, request) for number in (signal.SIGINT, signal.SIGTERM)})
    try:
        yield stop
    finally:
        restore()


class _Stretch:
    """One stretch of a run, from its start or a checkpoint."""

    def __init__(self, run: Run, learner: Learner, checkpoint_seconds: float) -> None:
        self.run, self.learner, self.checkpoint_seconds = run, learner, checkpoint_seconds
        self.curve = [row for row in run.progress() if row["steps"] <= learner.steps]
        self.saved_at = time.monotonic()
        self.started = self.saved_at - (self.curve[-1]["seconds"] if self.curve else 0.0)
        self.logger = Logger(None, [TensorBoardOutputFormat(str(run.folder / "tensorboard"))])

    def finish(self, show: bool) -> None:
        learner, total = self.learner, self.run.settings.n_timesteps
        bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            disable=not show,
        )
        task = bar.add_task(self.run.settings.algo, total=total, completed=learner.steps)

        def between_updates() -> None:
            if (
                not self.curve
                or learner.steps * CURVE_POINTS // total > self.curve[-1]["steps"] * CURVE_POINTS // total
            ):
                self._measure()
            bar.update(
                task,
                completed=learner.steps,
                description=f"{self.run.settings.algo}, Tr P {self.curve[-1]['mean_trace']:.4g}",
            )
            if stop.is_set() or time.monotonic() - self.saved_at >= self.checkpoint_seconds:
                self._save()
            if stop.is_set():
                raise Interrupted(self.run.folder)

        with (
            _deferred_stop() as stop,
            bar if show else contextlib.nullcontext(),
            contextlib.closing(self.logger),
        ):
            self._save()
            if learner.steps < total:
                learner.learn(self.logger, between_updates)
                self._measure()
                self._save()
            bar.update(task, completed=total)

    def _measure(self) -> None:
        run, learner = self.run, self.learner
        policy = learner.as_policy(learner.network, run.scenario, run.settings)
        result = curve_point(policy, run.scenario)
        measured = {"mean_trace": result.mean, "mean_power": result.mean_power}
        self.curve.append(
            {"steps": learner.steps, "seconds": round(time.monotonic() - self.started, 2)} | measured
        )
        self.run.save_progress(self.curve)
        for key, value in measured.items():
            self.logger.record(f"eval/{key}", value)
        self.logger.dump(learner.steps)

    def _save(self) -> None:
        run, learner = self.run, self.learner
        with atomic(run.folder / CHECKPOINT) as file:
            learner.save(file)
        arrays = {name: tensor.numpy() for name, tensor in learner.network.state_dict().items()}
        seconds = round(time.monotonic() - self.started, 1)
        Weights(run.settings, run.scenario.name, shape_of(run.scenario), learner.steps, seconds, arrays).save(
            run.folder / AGENT
        )
        self.saved_at = time.monotonic()
