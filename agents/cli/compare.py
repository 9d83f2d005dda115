import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from agents.cli import options
from agents.runs.storage import to_json
from agents.terminal import print_text
from agents.wrapped.user_env import UserEnv, own_env
from relay_gym import InputError, Scenario, suite
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text
from relay_gym.scenario import presets

_ANY_NETWORK = "message-passing"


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
        help=f"{options.POLICY_HELP}; {options.POOL_HELP} (default: the main schedulers)",
    )
    options.add_trained_on(parser)
    options.add_episodes(parser, "default: 200, 10 where decisions are slow, or 2 on each network of a suite")
    options.add_seed(parser, "of the episodes")
    options.add_json(parser)
    options.add_details(parser)
    options.add_record(parser)


def run(args: argparse.Namespace) -> None:
    options.check_suite_alone(args)
    if args.suite and args.record:
        raise InputError("--record is for one scenario; drop --suite, and give a network as --scenario FILE")
    if args.suite:
        show_suite(args, args.suite, args.split or "test", args.policies, args.seed, args.trained_on)
    elif args.split:
        raise InputError("--split applies only to a suite; add --suite NAME")
    else:
        from agents.studies.pooling import policies_in

        scenario = options.chosen_scenario(args, policies_in(args.policies))
        show(
            args,
            scenario,
            args.policies,
            args.seed,
            with_defaults=not args.policies,
            stated=args.trained_on,
            record=args.record,
            env=own_env(args.env),
        )


def show_suite(
    args: argparse.Namespace,
    name: str,
    split: Literal["test", "validation"],
    words: Sequence[str],
    seed: int = 0,
    stated: Sequence[str] = (),
) -> str:
    """Run and print a comparison across a suite, and return it as JSON."""
    from agents.studies import across_suite

    words, episodes = words or [_ANY_NETWORK, "per-relay"], args.episodes or across_suite.DEFAULT_EPISODES
    result = {"suite": name, "split": split} | across_suite.compare_across(
        suite(name, split), words, episodes, seed, stated=stated
    )
    if args.json:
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
    args: argparse.Namespace,
    scenario: Scenario,
    words: Sequence[str],
    seed: int = 0,
    *,
    with_defaults: bool = True,
    stated: Sequence[str] = (),
    record: Path | bool = False,
    env: UserEnv | None = None,
) -> str:
    """Run and print a comparison as --episodes, --json and --details ask, and return it as JSON.

    Args:
        with_defaults: adds the main schedulers and, on a user's own scenario, message-passing.
        stated: what the outside rows trained on.
        record: a folder for the per-step arrays, or True for a new one under results/.
        env: the user's environment, in which the zips and functions among the policies act.
    """
    from agents.studies import comparison, tables
    from agents.studies.conclusion import conclusion
    from agents.studies.pooling import load_entries, rows_in
    from agents.studies.records import RecordFolder

    with task("loading policies"):
        defaults = comparison.default_schedulers(scenario) if with_defaults else []
        defaults += [_ANY_NETWORK] * (with_defaults and not _is_preset(scenario))
        entries = load_entries(rows_in([*words, *defaults]), scenario, stated, env)
    names, records = [entry.name for entry in entries], None
    episodes = args.episodes or comparison.default_episodes(scenario, names)
    with_fmincon = with_defaults and bool(scenario.relays) and "fmincon" not in names
    if record:
        records = RecordFolder(None if record is True else record, scenario, entries, episodes, seed)
    keep = records.keep if records else None
    result = comparison.compare(scenario, entries, episodes, seed, with_fmincon=with_fmincon, keep=keep)
    if args.json:
        print(to_json(result), end="")
        for alarm in tables.alarms(result):
            options.note(alarm)
    else:
        tables.print_comparison(result, details=args.details or any(entry.pooled for entry in entries))
        installed = Path(sys.argv[0]).stem == "relay-gym"
        print_text("\n" + conclusion(result, "relay-gym" if installed else "python train.py"))
    if records:
        write_text(records.folder / "comparison.json", to_json(result))
        options.note(f"recorded the steps in {records.folder}")
    return to_json(result)
