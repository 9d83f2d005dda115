import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from agents.cli import options
from agents.runs.storage import new_folder, refuse_used, to_json
from agents.terminal import print_text
from agents.wrapped.user_env import own_env
from relay_gym import InputError, Scenario, suite
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text

if TYPE_CHECKING:
    from agents.studies.comparing import Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser, several_budgets=True)
    options.add_suite(parser, "score on each network of a suite, against its best scheduler")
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
    options.add_out(parser, "no files, or with several budgets a folder under results/")
    parser.add_argument(
        "--target", type=float, metavar="COST", help="with several budgets: the least that reaches this mean"
    )
    parser.add_argument(
        "--against",
        metavar="ROW",
        help="with several budgets: on whose power the savings are (default: no-relay-power, or the weakest)",
    )


def run(args: argparse.Namespace) -> None:
    options.check_suite_alone(args)
    if args.suite:
        if args.record:
            raise InputError(
                "--record is for one scenario; drop --suite, and give a network as --scenario FILE"
            )
        options.refuse_flags(args, ("target", "against"), "a suite has its own networks and budgets")
        show_suite(
            args, args.suite, args.split or "test", args.policies, args.seed, args.trained_on, args.out
        )
    elif args.split:
        raise InputError("--split applies only to a suite; add --suite NAME")
    else:
        from agents.studies.comparing import Request, at_budgets
        from agents.studies.pooling import policies_in, rows_in

        scenario = options.named_scenario(args, policies_in(args.policies))
        request = Request(
            rows_in(args.policies),
            at_budgets(scenario, args.power_budget or []),
            args.episodes,
            args.seed,
            with_defaults=not args.policies,
            stated=args.trained_on,
            env=own_env(args.env),
            target=args.target,
            against=args.against,
        )
        show_request(args, request, args.record, args.out)


def show_suite(
    args: argparse.Namespace,
    name: str,
    split: Literal["test", "validation"],
    words: Sequence[str],
    seed: int = 0,
    stated: Sequence[str] = (),
    out: Path | None = None,
) -> str:
    """Run and print a comparison across a suite, and return it as JSON. `out` gets that, and LaTeX."""
    from agents.studies import across_suite

    if out:
        refuse_used(out)
    networks, episodes = suite(name, split), args.episodes or across_suite.DEFAULT_EPISODES
    words = words or across_suite.usual_rows(networks)[1]
    result = {"suite": name, "split": split} | across_suite.compare_across(
        networks, words, episodes, seed, stated=stated
    )
    if args.json:
        print(to_json(result), end="")
    else:
        across_suite.print_across(result)
    if out:
        with new_folder(out, out):
            write_text(out / "comparison.json", to_json(result))
            write_text(out / "comparison.tex", across_suite.as_latex(result))
        options.note(f"wrote the table to {out}")
    return to_json(result)


def show(args: argparse.Namespace, scenario: Scenario, words: Sequence[str]) -> str:
    """Run and print these policies beside the main schedulers, and return the comparison as JSON."""
    from agents.studies.comparing import Request
    from agents.studies.pooling import rows_in

    return show_request(args, Request(rows_in(words), [scenario], args.episodes, with_defaults=True))


def show_request(
    args: argparse.Namespace, request: "Request", record: Path | bool = False, out: Path | None = None
) -> str:
    """Run and print a comparison as --json and --details ask, and return it as JSON.

    The failures of any rows are raised only after the other rows are printed and saved.
    """
    from agents.studies.comparing import carry_out
    from agents.studies.conclusion import conclusion
    from agents.studies.pooling import raise_any

    if out:
        refuse_used(out)
        if isinstance(record, Path) and record.resolve().is_relative_to(out.resolve()):
            raise InputError("--record and --out each need a folder of their own")
    table, recorded = carry_out(request, record)
    several_budgets = len(request.scenarios) > 1
    if args.json:
        print(to_json(table.content), end="")
        for alarm in table.alarms():
            options.note(alarm)
    else:
        table.print(details=args.details)
        if not several_budgets:
            installed = Path(sys.argv[0]).stem == "relay-gym"
            print_text("\n" + conclusion(table.content, "relay-gym" if installed else "python train.py"))
    if recorded:
        options.note(f"recorded the steps in {recorded}")
    if out or several_budgets:
        with task("drawing the figure"):
            folder = table.save(out)
        options.note(f"wrote the table and its figure to {folder}")
    raise_any(table.failed)
    return to_json(table.content)
