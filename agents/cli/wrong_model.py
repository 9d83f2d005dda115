import argparse
from pathlib import Path

from agents.cli import options, sweep
from agents.learners.settings import parse_pairs
from agents.runs.storage import locked, new_folder
from agents.studies.comparison import ENV_IDS
from agents.studies.wrong_model.cases import ERRORS, PRESETS, Case
from agents.terminal import print_text
from relay_gym.runtime.progress import task

_SAMPLED_REWARD = {"reward": "trace"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    ids = [ENV_IDS[preset] for preset in PRESETS]
    parser.add_argument("--env", nargs="+", choices=ids, default=ids, help="default: both")
    parser.add_argument(
        "--errors", nargs="+", choices=list(ERRORS), default=list(ERRORS), help="default: all"
    )
    sweep.add_cell_arguments(parser)
    options.add_episodes(parser, "default: 500, or 200 on batteries", least=2)
    options.add_seed(parser, "of the episodes")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs", "wrong-model"),
        metavar="DIR",
        help="what is finished there is not done again (default: runs/wrong-model)",
    )


def run(args: argparse.Namespace) -> int:
    sweep.check_device(args.device, on_ray=False)
    from agents.studies.sweep import cells
    from agents.studies.wrong_model import measuring, table

    presets = [preset for preset in PRESETS if ENV_IDS[preset] in args.env]
    cases = [Case.of(preset, error) for preset in presets for error in ERRORS if error in args.errors]
    hyperparams = _SAMPLED_REWARD | parse_pairs(args.hyperparams)
    problems, runs = [(case.true, None) for case in cases], args.out / "runs"
    grid = cells.grid([measuring.ALGORITHM], problems, args.seeds, args.n_timesteps, hyperparams, args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    with locked(args.out):
        if failed := sweep.finish_grid(grid, runs, args.jobs):
            print_text(f"{failed} of {len(grid)} runs failed in {runs}; run again to retry them")
            return 1
        compared = []
        with task("comparing under each error", len(cases)) as advance:
            for case in cases:
                played = measuring.play_schedulers(case, args.episodes, args.seed, args.out / "schedulers")
                seeds = [runs / cell.name for cell in grid if cell.scenario == case.true]
                compared.append(measuring.compare_with_agent(case, played, seeds, args.seed))
                advance(1)
        with new_folder(None, args.out / "table") as folder:
            table.write_study(compared, folder)
    table.print_study(compared)
    print_text(f"wrote the table to {folder}")
    return 0
