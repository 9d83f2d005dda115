import argparse
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from agents.cli import options
from agents.learners.settings import ALGORITHMS, parse_pairs
from agents.runs.storage import locked
from agents.terminal import print_text
from agents.wrapped.user_env import UserEnv, own_env, preset_behind
from relay_gym import InputError, Scenario
from relay_gym.runtime.progress import task

if TYPE_CHECKING:
    from agents.studies.sweep.cells import Cell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algos",
        "--algo",
        nargs="+",
        type=str.lower,
        default=["ppo"],
        choices=list(ALGORITHMS),
        metavar="ALGO",
        help="default: ppo",
    )
    parser.add_argument(
        "--scenarios",
        "--scenario",
        "--env",
        nargs="+",
        default=["paper-one-relay"],
        metavar="SCENARIO",
        help="presets, files, environment ids, or MODULE:ID for an environment of yours",
    )
    parser.add_argument(
        "--budgets", "--power-budget", nargs="+", metavar="U", help="default: each scenario's own"
    )
    add_cell_arguments(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("runs", "sweep"), metavar="DIR", help="default: runs/sweep"
    )
    parser.add_argument(
        "--ray", metavar="ADDRESS", help="train on a running Ray cluster, such as 127.0.0.1:6379"
    )


def add_cell_arguments(parser: argparse.ArgumentParser) -> None:
    """How the cells train, in any command that fills a grid."""
    parser.add_argument(
        "--seeds",
        nargs="+",
        type=options.whole_number(0),
        default=[0, 1, 2],
        metavar="SEED",
        help="of the training (default: 0 1 2)",
    )
    options.add_training(parser)
    parser.add_argument(
        "--jobs", type=options.whole_number(1), help="local processes (default: one per core)"
    )


@contextlib.contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """So that a sweep that is told to end takes its workers with it."""
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            undo.callback(signal.signal, signal.SIGTERM, before)
        yield


def _report(name: str, error: str | None) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        print_text(f"{name}: FAILED:\n{error}" if error else f"{name}: finished")


def _problem(word: str) -> tuple[Scenario, UserEnv | None]:
    """A preset, a file or one of our ids; or, as MODULE:ID, the user's environment."""
    is_file = os.path.exists(word) or word.endswith((".toml", ".json"))
    if ":" in word and not is_file and (env := own_env(word)):
        return env.scenario(), env
    return Scenario.load(preset_behind(word) or word), None


def check_device(device: str, *, on_ray: bool) -> None:
    """Once, and not in every cell. A cluster's GPUs are not this machine's, so `on_ray` looks for those."""
    if on_ray and device not in ("cpu", "cuda"):
        raise InputError(f"Ray hands out the GPUs, so with --ray --device is cpu or cuda, not {device!r}")
    if not on_ray and device != "cpu":
        with task("loading torch"):
            from agents.learners.devices import find_device

        find_device(device)


def finish_grid(grid: "Sequence[Cell]", out: Path, jobs: int | None, ray: str | None = None) -> int:
    """Train the cells that `out` lacks, and return how many failed."""
    out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        waiting = [cell for cell in grid if not cell.is_finished(out)]
        options.note(f"{len(grid)} cells, {len(grid) - len(waiting)} already finished")
        return _train_cells(waiting, out, jobs, ray) if waiting else 0


def _train_cells(cells: "Sequence[Cell]", out: Path, jobs: int | None, ray: str | None) -> int:
    from agents.studies.sweep import executors

    results = executors.on_ray(cells, ray) if ray else executors.locally(cells, jobs)
    failed = 0
    with _sigterm_as_ctrl_c(), contextlib.closing(results), task("training cells", len(cells)) as advance:
        for cell, result in results:
            error = cell.store(out, result)
            failed += error is not None
            _report(cell.name, error)
            advance(1)
    return failed


def run(args: argparse.Namespace) -> int:
    if args.ray and args.jobs:
        raise InputError("--jobs is for local sweeps; with --ray the cluster's cores set the pace")
    check_device(args.device, on_ray=bool(args.ray))
    budgets = [{"power_budget": budget} for budget in args.budgets] if args.budgets else [{}]
    scenarios = [
        (Scenario.load(scenario, **budget), env)
        for scenario, env in map(_problem, args.scenarios)
        for budget in budgets
    ]
    from agents.studies.sweep import cells

    hyperparams = parse_pairs(args.hyperparams)
    grid = cells.grid(args.algos, scenarios, args.seeds, args.n_timesteps, hyperparams, args.device)
    failed = finish_grid(grid, args.out, args.jobs, args.ray)
    print_text(
        f"{len(grid) - failed} of {len(grid)} cells are finished in {args.out}"
        + "; run again to retry the rest" * bool(failed)
    )
    return int(failed > 0)
