"""train.py scenario new, scenario import and scenario check."""

import argparse
from pathlib import Path

from agents.cli import options, scenario_check, scenario_import
from relay_gym import Scenario
from relay_gym.runtime.writing import write_bytes
from relay_gym.scenario import PRESETS, presets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    new = actions.add_parser("new", help="write a commented file to start from")
    new.add_argument(
        "file", nargs="?", type=Path, default=Path("scenario.toml"), help="default: scenario.toml"
    )
    new.add_argument("--preset", choices=presets(), help="copy a preset instead")
    scenario_import.add_arguments(
        actions.add_parser("import", help="list the links in a radio log, or write a scenario from it")
    )
    check = actions.add_parser("check", help="validate a file; print its links, schedulers and stability")
    check.add_argument("file", help="a TOML or JSON file, or a preset")
    options.add_json(check)


def run(args: argparse.Namespace) -> None:
    {"new": _new, "import": scenario_import.run, "check": scenario_check.run}[args.action](args)


def _new(args: argparse.Namespace) -> None:
    source = PRESETS / f"{args.preset}.toml" if args.preset else PRESETS.with_name("template.toml")
    scenario_import.refuse_existing(args.file)
    args.file.parent.mkdir(parents=True, exist_ok=True)
    if args.file.suffix.lower() == ".json":
        Scenario.load(source, name=args.file.stem).save(args.file)
    else:
        write_bytes(args.file, source.read_bytes())
    print(f"wrote {args.file}")
