import argparse
import contextlib
import dataclasses
from typing import Any

from agents.cli import options
from agents.runs.storage import to_json
from agents.terminal import print_text
from agents.wrapped.user_env import own_env
from relay_gym import InputError, Scenario
from relay_gym.runtime.progress import task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("--policy", help=f"{options.POLICY_HELP}; it is always shown the initial covariance")
    parser.add_argument(
        "--configuration",
        nargs="*",
        type=lambda text: int(text, 0),
        metavar="MASK",
        help="a fixed policy: each relay's operation, such as 1 or 0b11",
    )
    parser.add_argument("--power", nargs="+", type=float, metavar="U", help="its powers (default: equal)")
    parser.add_argument("--samples", type=options.whole_number(16), help="integration points")
    options.add_seed(parser, "of the integration points")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    if (args.policy and args.configuration is not None) or (args.power and args.configuration is None):
        raise InputError("give either --policy, or --configuration with an optional --power")
    scenario = options.chosen_scenario(args, [args.policy] if args.policy else [])
    import baselines
    from agents.studies.resolve import resolve
    from agents.user_modules import blaming
    from baselines.schedulers.equal_power import Fixed

    policy: Any = resolve(args.policy, scenario, own_env(args.env)).policy if args.policy else None
    if args.configuration is not None:
        policy = Fixed(scenario, args.configuration, args.power)
        if args.power and args.power_budget is None:
            scenario = Scenario.load(scenario, power_budget=sum(args.power))
    with task("checking stability"), blaming(args.policy) if args.policy else contextlib.nullcontext():
        result = baselines.stability(scenario, policy, samples=args.samples, seed=args.seed)
    if args.json:
        print(to_json(as_mapping(result)), end="")
    else:
        print_text(in_words(result, scenario), hanging=True)


def as_mapping(result: Any) -> dict[str, Any]:
    return dataclasses.asdict(result) | {"verdict": result.verdict}


def _budget(power: float, scenario: Scenario) -> str:
    """No power at all has no value in dBm."""
    return scenario.format_power(power) if power > 0 else "0"


def in_words(result: Any, scenario: Scenario) -> str:
    least = "none"
    if result.least_budget is not None:
        least = _budget(float(f"{result.least_budget:.4g}"), scenario)
    note = f" ({result.note})" if result.note else ""
    at = f" at budget {_budget(scenario.power_budget, scenario)}" if scenario.has_power else ""
    return (
        f"stability{at}: {result.verdict}{note}\n"
        f"  probability of losing rank  {result.failure_probability:.6f} ± {result.error:.1g}\n"
        f"  condition, to be below 1    {result.condition:.4f} with ||A|| = {result.norm:.5g}\n"
        f"  largest ||A|| it allows     {result.max_norm:.5g}"
    ) + f"\n  least budget that meets it  {least}" * scenario.has_power
