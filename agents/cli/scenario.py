"""train.py scenario new, and scenario check."""

import argparse
from pathlib import Path

from agents.cli import options, stability
from agents.runs.storage import to_json
from relay_gym.errors import InputError, rounded_count
from relay_gym.scenario import PRESETS, Scenario, link_gains, presets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    new = actions.add_parser("new", help="write a commented file to start from")
    new.add_argument(
        "file", nargs="?", type=Path, default=Path("scenario.toml"), help="default: scenario.toml"
    )
    new.add_argument("--preset", choices=presets(), help="copy a preset instead")
    check = actions.add_parser("check", help="validate a file; print its size, schedulers and stability")
    check.add_argument("file", help="a TOML or JSON file, or a preset")
    options.add_json(check)


def run(args: argparse.Namespace) -> None:
    if args.action == "new":
        _new(
            args.file, PRESETS / f"{args.preset}.toml" if args.preset else PRESETS.with_name("template.toml")
        )
    else:
        _check(Scenario.load(args.file), args.json)


def _new(path: Path, source: Path) -> None:
    if path.exists():
        raise InputError(f"{path} already exists and is never overwritten; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".json":
        Scenario.load(source, name=path.stem).save(path)
    else:
        path.write_bytes(source.read_bytes())
    print(f"wrote {path}")


def _check(scenario: Scenario, as_json: bool) -> None:
    import baselines
    from baselines.schedulers.registry import refusals

    reasons, (product, total) = refusals(scenario), baselines.analysis.count_configurations(scenario)
    runnable = [name for name, reason in reasons.items() if reason is None]
    refused = {name: reason for name, reason in reasons.items() if reason}
    size = {"states": scenario.num_states, "sensors": scenario.num_sensors, "relays": scenario.num_relays}
    size |= {"links": len(link_gains(scenario)), "configurations": product, "operations": total}
    bound = baselines.lower_bound(scenario)
    result = baselines.stability(
        scenario, None if "per-relay" in runnable else baselines.make("always-xor", scenario)
    )
    if as_json:
        found = {"size": size, "schedulers": runnable, "refused": refused, "lower_bound": bound}
        print(to_json(found | {"stability": stability.as_mapping(result)}), end="")
        return
    print(f"{scenario.name} is valid")
    print("size: " + ", ".join(f"{key} {rounded_count(count)}" for key, count in size.items()))
    if scenario.channel.file:
        means = ", ".join(f"{mean:.4g}" for mean in scenario.channel.file.gains.mean(axis=0))
        print(f"measured gains: {len(scenario.channel.file.gains)} steps, with the linear means {means}")
    print(f"lower bound on mean Tr P: {bound:.5g}\nschedulers that can run: {', '.join(runnable)}")
    print(
        "".join(f"  {reason}\n" for reason in refused.values()) + stability.in_words(result, scenario), end=""
    )
