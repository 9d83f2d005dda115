"""The training loop's surroundings: progress, logs, checkpoints, Ctrl-C and resuming."""

import contextlib
import dataclasses
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from agents.display import showing_progress
from agents.learners.base import Learner
from agents.learners.devices import find_device
from agents.learners.registry import learner_of
from agents.learners.settings import Settings, check_steps
from agents.runs.curve import curve_point, curve_row
from agents.runs.folder import AGENT, CHECKPOINT, PROGRESS, Run, make_run_folder
from agents.runs.loading import check_env, initial_weights
from agents.runs.storage import locked, write_csv
from agents.runs.weights import Weights, arrays_of, shape_of
from agents.wrapped.user_env import UserEnv, own_env, scenario_of
from relay_gym import InputError, Result, Scenario
from relay_gym import suite as suite_networks
from relay_gym.evaluation.playing import cost_name
from relay_gym.runtime.progress import is_shown, task
from relay_gym.runtime.writing import atomic
from relay_gym.scenario import Source
from relay_gym.spaces.actions import ActionCodec

CURVE_POINTS = 12


class Interrupted(KeyboardInterrupt):
    """Training was stopped, and saved."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.folder = folder


def train(
    algo: str = "ppo",
    scenario: Source | None = None,
    *,
    env: str | UserEnv | None = None,
    n_timesteps: int | None = None,
    seed: int = 0,
    hyperparams: Mapping[str, Any] | None = None,
    suite: str | Sequence[str] = (),
    init: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    checkpoint_seconds: float = 60.0,
    progress: bool = False,
) -> Path:
    """Train an agent and return its run folder.

    Args:
        algo: one of `ALGORITHMS`.
        scenario: a preset's name, a file, a mapping or a `Scenario`; by default, that of `env`.
        env: "MODULE:ID", your own environment around one of ours (docs/your-own-environment.md); or one
            of our ids, by default "RelayKF-v0".
        n_timesteps: environment steps, rounded up to whole rollouts; by default, as tuned.
        hyperparams: replacements for the settings in hyperparams.toml.
        suite: for "graph", one or more suites to train across instead of `scenario`. The run's scenario,
            on which its curve is measured, is then the first validation network of the last of them.
        init: for "graph", "pretrained" or a run folder whose weights to start from.
        out: the run folder, which must be new or empty; by default, one under runs/.
        device: where the network trains, by torch's name for it, or "auto" for a GPU if there is one.
        checkpoint_seconds: of wall time between checkpoints.
        progress: whether to show a bar on standard error, and then the last point of the curve.
    """
    suites = [suite] if isinstance(suite, str) else list(suite)
    watched = [suite_networks(name, "validation")[0] for name in suites]
    if suites:
        scenario = watched[-1]
    scenario = scenario_of(env) if scenario is None else Scenario.load(scenario)
    start = None if init is None else os.fspath(init)
    settings = Settings.choose(algo, scenario, seed, n_timesteps, hyperparams, suites, start, own_env(env))
    with _one_thread(), _display(wanted=progress):
        learner = _build(scenario, settings, find_device(device))
        _initialise(learner)
        if settings.env:  # so that one that cannot be scored is refused before a folder is made
            _curve_point(learner)
        with locked(make_run_folder(None if out is None else Path(out), scenario, settings)) as folder:
            run = Run.create(folder, scenario, settings)
            _Trainer(run, learner, checkpoint_seconds).finish()
    if progress:
        _say_result(run)
    return run.folder


def resume(
    folder: str | os.PathLike[str],
    *,
    n_timesteps: int | None = None,
    device: str | torch.device = "cpu",
    checkpoint_seconds: float = 60.0,
    progress: bool = False,
) -> Path:
    """Go on from a run's last checkpoint, to its own number of steps or to `n_timesteps` in all.

    `device` need not be the one that the run began on.
    """
    n_timesteps = None if n_timesteps is None else check_steps(n_timesteps)
    with locked(Run.open(folder).folder), _one_thread(), _display(wanted=progress):
        run = Run.open(folder)  # again, as its last writer may have changed it until now
        check_env(run, to_train=True)
        if n_timesteps is not None and n_timesteps != run.settings.n_timesteps:
            command = f"{run.settings.command} && python train.py --resume RUN -n {n_timesteps}"
            settings = dataclasses.replace(run.settings, n_timesteps=n_timesteps, command=command)
            run = dataclasses.replace(run, settings=settings)
        learner = _restored(run, find_device(device))
        if n_timesteps is not None:
            if n_timesteps <= learner.steps:
                raise InputError(f"{run.folder} has already taken {learner.steps} steps; ask for more")
            run.describe()
        _Trainer(run, learner, checkpoint_seconds).finish()
    if progress:
        _say_result(run)
    return run.folder


def _restored(run: Run, device: torch.device) -> Learner:
    """The learner at a run's last checkpoint, or at its start if it has saved nothing."""
    learner, path = _build(run.scenario, run.settings, device), run.folder / CHECKPOINT
    if path.exists():
        try:
            learner.restore(path)
        except Exception:  # the readers of zip files and pickles raise a dozen kinds
            raise InputError(f"{path} is cut short or damaged") from None
    elif (run.folder / AGENT).exists():
        raise InputError(f"{path} is missing, so this run cannot go on")
    else:
        _initialise(learner)
    return learner


def _build(scenario: Scenario, settings: Settings, device: torch.device) -> Learner:
    if ActionCodec(scenario, "hybrid").discrete:
        raise InputError(
            f"{scenario.name!r} leaves an agent nothing to decide, as every sensor sends in every step; "
            "give it channels, slots or relays"
        )
    try:
        return learner_of(settings)(scenario, settings, device)
    except InputError:
        raise
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"{settings.algo} refuses these hyperparameters: {error}") from error


def _initialise(learner: Learner) -> None:
    """Start from the weights that the settings name, if they name any."""
    if weights := initial_weights(learner.settings):
        if (widths := weights.settings.hyperparams["net_arch"]) != learner.settings.hyperparams["net_arch"]:
            raise InputError(f"the weights of --init need net_arch={widths}")
        weights.fill(learner.network)


def _curve_point(learner: Learner) -> Result:
    scenario, env = learner.scenario, learner.settings.user_env()
    policy = learner.as_policy(learner.network, scenario, learner.settings, trained_on=scenario)
    with env.blamed() if env else contextlib.nullcontext():
        return curve_point(policy, scenario)


def _display(*, wanted: bool) -> contextlib.AbstractContextManager[None]:
    """A display of progress, unless one is open already: two would draw over each other."""
    return showing_progress() if wanted and not is_shown() else contextlib.nullcontext()


def _say_result(run: Run) -> None:
    """The bar is wiped when it is full, so the curve's last point is left in its place."""
    for point in run.progress()[-1:]:
        cost = f"{cost_name(run.scenario)} {point['mean_trace']:.4g}"
        print(f"{run.settings.algo}: {point['steps']:,} steps, {cost}", file=sys.stderr)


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

    def request(*_: Any) -> None:
        stop.set()
        restore.close()

    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, request)
                restore.callback(signal.signal, number, before)
        yield stop


class _Trainer:
    """Trains a run from its start or from a checkpoint, and keeps its curve and its files up to date."""

    def __init__(self, run: Run, learner: Learner, checkpoint_seconds: float) -> None:
        self.run, self.learner, self.checkpoint_seconds = run, learner, checkpoint_seconds
        self.curve = [row for row in run.progress() if row["steps"] <= learner.steps]
        self.saved_at = time.monotonic()
        self.started = self.saved_at - (self.curve[-1]["seconds"] if self.curve else 0.0)
        self.logger = Logger(None, [TensorBoardOutputFormat(str(run.folder / "tensorboard"))])

    def finish(self) -> None:
        learner, total = self.learner, self.run.settings.n_timesteps
        shown = learner.steps

        def between_updates() -> None:
            nonlocal shown
            advance(learner.steps - shown)
            shown = learner.steps
            if self._point_is_due():
                self._measure()
            if stop.is_set() or time.monotonic() - self.saved_at >= self.checkpoint_seconds:
                self._save()
            if stop.is_set():
                raise Interrupted(self.run.folder)

        with (
            _deferred_stop() as stop,
            task(f"training {self.run.settings.algo}", total - learner.steps) as advance,
            contextlib.closing(self.logger),
        ):
            self._save()
            if learner.steps < total:
                learner.learn(self.logger, between_updates)
                self._measure()
                self._save()

    def _point_is_due(self) -> bool:
        """The curve has a point at the start, and one in each of `CURVE_POINTS` equal parts of the run."""
        if not self.curve:
            return True
        total, last = self.run.settings.n_timesteps, self.curve[-1]["steps"]
        return self.learner.steps * CURVE_POINTS // total > last * CURVE_POINTS // total

    def _measure(self) -> None:
        learner, result = self.learner, _curve_point(self.learner)
        self.curve.append(curve_row(learner.steps, time.monotonic() - self.started, result))
        write_csv(self.run.folder / PROGRESS, self.curve)
        for key in ("mean_trace", "mean_power"):
            self.logger.record(f"eval/{key}", self.curve[-1][key])
        self.logger.dump(learner.steps)

    def _save(self) -> None:
        run, learner = self.run, self.learner
        with atomic(run.folder / CHECKPOINT) as file:
            learner.save(file)
        arrays = arrays_of(learner.network)
        seconds = round(time.monotonic() - self.started, 1)
        facts = run.settings, run.scenario.name, shape_of(run.scenario), learner.steps, seconds
        Weights(*facts, arrays, self.curve).save(run.folder / AGENT)
        self.saved_at = time.monotonic()
