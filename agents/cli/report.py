import argparse
from pathlib import Path

from agents.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="a run folder, or a folder with runs anywhere below it"
    )
    options.add_out(parser, "DIR/report-N")
    options.add_episodes(parser)
    options.add_seed(parser, "of the episodes")


def run(args: argparse.Namespace) -> None:
    from agents.studies.report import write_report

    print(f"wrote {write_report(args.folder, args.out, args.episodes, args.seed, options.note)}")
