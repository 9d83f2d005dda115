"""train.py leaderboard."""

import argparse
from pathlib import Path

from agents.cli import options
from agents.runs.storage import fresh_folder
from relay_gym.registry import ENVIRONMENTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env", nargs="+", default=list(ENVIRONMENTS), metavar="ID", help="default: all")
    options.add_episodes(parser, "at most this many for each policy", least=2)
    options.add_seed(parser, "of the episodes")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a new or empty folder (default: under results/)"
    )


def run(args: argparse.Namespace) -> None:
    presets = [options.preset_of(env_id) for env_id in args.env]
    from agents.studies import leaderboard
    from agents.studies.tables import print_comparison

    folder, boards = fresh_folder(args.out, Path("results", "leaderboard")), []
    for preset in presets:
        boards.append(leaderboard.measure(preset, args.seed, args.episodes))
        print_comparison(boards[-1])
        print(flush=True)
        leaderboard.write(boards, folder)
    print(f"wrote the table and its figure to {folder}")
