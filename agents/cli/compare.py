"""train.py compare."""

import argparse
from collections.abc import Sequence
from typing import Literal

from agents.cli import options
from agents.runs.storage import to_json
from relay_gym.errors import InputError
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario, presets
from relay_gym.suites import suite

ANY_NETWORK_AGENT = "pretrained:graph"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_suite(parser, "score on each network of a suite, against local-search")
    parser.add_argument("--split", choices=["test", "validation"], help="of the suite (default: test)")
    parser.add_argument(
        "--policies",
        nargs="+",
        default=[],
        action="extend",
        metavar="POLICY",
        help=f"{options.POLICY_HELP} (default: the main schedulers)",
    )
    options.add_episodes(parser, "default: 200, 10 where decisions are slow, or 2 on each network of a suite")
    options.add_seed(parser, "of the episodes")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    options.check_suite_alone(args)
    if args.suite:
        show_suite(
            args.suite, args.split or "test", args.policies, args.episodes, args.seed, as_json=args.json
        )
    elif args.split:
        raise InputError("--split applies only to a suite; add --suite NAME")
    else:
        scenario = options.chosen_scenario(args, args.policies)
        show(scenario, args.policies, args.episodes, args.seed, args.json, with_defaults=not args.policies)


def show_suite(
    name: str,
    split: Literal["test", "validation"],
    words: Sequence[str],
    episodes: int | None,
    seed: int,
    *,
    as_json: bool,
) -> str:
    """Run and print a comparison across a suite, and return it as JSON."""
    from agents.studies import across_suite

    words, episodes = words or [ANY_NETWORK_AGENT, "per-relay"], episodes or across_suite.DEFAULT_EPISODES
    result = {"suite": name, "split": split} | across_suite.compare_across(
        suite(name, split), words, episodes, seed
    )
    if as_json:
        print(to_json(result), end="")
    else:
        across_suite.print_across(result)
    return to_json(result)


def _is_preset(scenario: Scenario) -> bool:
    """At any budget."""
    if scenario.name not in presets():
        return False
    preset = Scenario.load(scenario.name)
    return scenario.model_copy(update={"power_budget": preset.power_budget}) == preset


def show(
    scenario: Scenario,
    words: Sequence[str],
    episodes: int | None,
    seed: int,
    as_json: bool,
    with_defaults: bool,
) -> str:
    """Run and print a comparison, and return it as JSON.

    `with_defaults` adds the main schedulers and, on a user's own scenario, the agent that fits any.
    """
    from agents.studies import comparison, tables
    from agents.studies.resolve import resolve

    with task("loading policies"):
        defaults = comparison.default_schedulers(scenario) if with_defaults else []
        defaults += [ANY_NETWORK_AGENT] * (with_defaults and not _is_preset(scenario))
        names = list(dict.fromkeys([*words, *defaults]))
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
