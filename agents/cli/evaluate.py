import argparse

from agents.cli import options
from agents.cli.compare import show_request
from agents.runs.folder import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run", metavar="RUN", help="a run folder; it is evaluated on its own scenario unless one is given"
    )
    options.add_scenario(parser)
    options.add_episodes(parser)
    options.add_seed(parser, "of the episodes")
    options.add_json(parser)
    options.add_details(parser)
    options.add_record(parser)
    options.add_out(parser, "no files")


def run(args: argparse.Namespace) -> None:
    from agents.studies.comparing import Request

    folder = str(Run.open(args.run).folder)
    scenario = options.chosen_scenario(args, [folder])
    request = Request({folder: [folder]}, [scenario], args.episodes, args.seed, with_defaults=True)
    show_request(args, request, args.record, args.out)
