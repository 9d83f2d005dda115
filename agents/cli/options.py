"""Flags that several commands share. Nothing heavy is imported until the input has been checked."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from agents.runs.folder import Run
from agents.studies.words import Word
from agents.wrapped import user_env
from relay_gym import InputError, Scenario
from relay_gym.errors import check_episodes
from relay_gym.registry import ENVIRONMENTS
from relay_gym.suites import SUITES

SCENARIO_FLAGS = ("env", "scenario", "power_budget")
POLICY_HELP = (
    "a scheduler's name, a run folder, pretrained:ALGO[:SEED], an SB3 .zip, module:ClassOrFunction, or "
    "'module:loader(CHECKPOINT)'; a zip or function acts in --env, or as POLICY@ENV in another; "
    "POLICY@SCENARIO believes that preset or file"
)
POOL_HELP = "NAME=POLICY,POLICY,... or 'NAME=runs/seed*' pools training seeds into one row"


def whole_number(least: int) -> Callable[[str], int]:
    """An argument type that also takes 1e6."""

    def parse(text: str) -> int:
        try:
            value = int(text) if text.isdecimal() else float(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or value != int(value):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} up, got {text!r}")
        return int(value)

    return parse


def add_scenario(parser: argparse.ArgumentParser, *, several_budgets: bool = False) -> None:
    parser.add_argument(
        "--env",
        metavar="ID",
        help=f"one of {', '.join(ENVIRONMENTS)}, the first by default; or MODULE:ID, yours that wraps one",
    )
    parser.add_argument(
        "--scenario", metavar="NAME_OR_FILE", help="a preset, or a TOML or JSON file; replaces that of --env"
    )
    about = "replace the scenario's budget" + "; several give error against power" * several_budgets
    parser.add_argument("--power-budget", nargs="+" if several_budgets else None, metavar="U", help=about)


def add_suite(parser: argparse.ArgumentParser, about: str, nargs: str | None = None) -> None:
    parser.add_argument("--suite", choices=list(SUITES), nargs=nargs, help=f"{about}; replaces --env")


def refuse_flags(args: argparse.Namespace, flags: Sequence[str], reason: str) -> None:
    for flag in flags:
        if getattr(args, flag) not in (None, []):
            raise InputError(f"{reason}; drop --{flag.replace('_', '-')}")


def check_suite_alone(args: argparse.Namespace) -> None:
    if args.suite:
        refuse_flags(args, SCENARIO_FLAGS, "a suite has its own networks and budgets")


def add_seed(parser: argparse.ArgumentParser, about: str) -> None:
    parser.add_argument("--seed", type=whole_number(0), default=0, help=f"{about} (default: 0)")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


class _Episodes(argparse.Action):
    """Refuses too many at once, and not after the training that may come first."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: Any = None) -> None:
        namespace.episodes = check_episodes(value, "--episodes")


def add_episodes(
    parser: argparse.ArgumentParser,
    about: str = "default: 200, or 10 where decisions are slow",
    least: int = 1,
    default: int | None = None,
) -> None:
    parser.add_argument("--episodes", type=whole_number(least), action=_Episodes, default=default, help=about)


def add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n", "--n-timesteps", type=whole_number(1), help="environment steps (default: as tuned)"
    )
    parser.add_argument(
        "--hyperparams",
        nargs="+",
        default=[],
        action="extend",
        metavar="KEY=VALUE",
        help="replace tuned settings",
    )
    parser.add_argument(
        "--device", default="cpu", help="where the network trains: cpu (default), cuda, cuda:1, mps, auto"
    )


def add_trained_on(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trained-on",
        nargs="+",
        default=[],
        metavar="TEXT",
        help="what the outside policies trained on, such as 'sampled reward': one text, or one for each row",
    )


def add_record(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--record",
        nargs="?",
        type=Path,
        const=True,
        default=False,
        metavar="DIR",
        help="save the per-step arrays of the scored episodes in a new folder (default: under results/)",
    )


def add_details(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--details",
        action="store_true",
        help="also print each row's power, its time a step and its gap to the optimum or lower bound",
    )


def add_out(parser: argparse.ArgumentParser, default: str = "under results/") -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"a new or empty folder (default: {default})")


def preset_of(env_id: str) -> str:
    if not (preset := user_env.preset_behind(env_id)):
        raise InputError(f"unknown environment {env_id!r}; choose from {', '.join(ENVIRONMENTS)}")
    return preset


def named_scenario(args: argparse.Namespace, policies: Sequence[str] = ()) -> Scenario:
    """What --scenario or --env names; failing that, the scenario of the first run folder, or POLICY@ENV."""
    words = list(map(Word.parse, policies))
    source: str | Scenario = user_env.scenario_of(args.env or next((w.env for w in words if w.env), None))
    runs = [word.policy for word in words if Path(word.policy, "run.json").is_file()]
    if args.scenario:
        source = args.scenario
    elif runs and not args.env:
        source = Run.open(runs[0]).scenario
    return Scenario.load(source)


def chosen_scenario(args: argparse.Namespace, policies: Sequence[str] = ()) -> Scenario:
    """The named scenario, at the one --power-budget."""
    budget = {} if args.power_budget is None else {"power_budget": args.power_budget}
    return Scenario.load(named_scenario(args, policies), **budget)


def note(message: str) -> None:
    """Progress goes to standard error, so that standard output holds only the result."""
    print(message, file=sys.stderr, flush=True)
