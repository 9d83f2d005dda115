"""train.py compare."""

import argparse
from collections.abc import Sequence

from agents.cli import options
from agents.runs.storage import to_json
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument(
        "--policies",
        nargs="+",
        default=[],
        action="extend",
        metavar="POLICY",
        help=f"{options.POLICY_HELP} (default: the main schedulers)",
    )
    options.add_episodes(parser)
    options.add_seed(parser, "of the episodes")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    scenario = options.chosen_scenario(args, args.policies)
    show(scenario, args.policies, args.episodes, args.seed, args.json, with_defaults=not args.policies)


def show(
    scenario: Scenario,
    words: Sequence[str],
    episodes: int | None,
    seed: int,
    as_json: bool,
    with_defaults: bool,
) -> str:
    """Run and print a comparison, and return it as JSON. `with_defaults` adds the main schedulers."""
    from agents.studies import comparison, tables
    from agents.studies.resolve import resolve

    with task("loading policies"):
        names = list(
            dict.fromkeys([*words, *(comparison.default_schedulers(scenario) if with_defaults else [])])
        )
        contenders = [resolve(name, scenario) for name in names]
    episodes = episodes or comparison.default_episodes(scenario, names)
    with_fmincon = with_defaults and "fmincon" not in names
    result = comparison.compare(scenario, contenders, episodes, seed, with_fmincon=with_fmincon)
    if as_json:
        print(to_json(result), end="")
        for alarm in tables.alarms(result):
            options.note(alarm)
    else:
        tables.print_comparison(result)
    return to_json(result)
