import argparse
from pathlib import Path

from agents.cli import options
from agents.runs.folder import file_name
from agents.runs.storage import new_folder, refuse_used, write_csv
from agents.wrapped.user_env import own_env


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policies",
        nargs="+",
        metavar="POLICY",
        help=f"{options.POLICY_HELP}; NAME=POLICY names a column, and of several seeds the first is drawn",
    )
    options.add_scenario(parser)
    for axis in "xy":
        parser.add_argument(
            f"--{axis}",
            metavar="PART",
            help="such as P, P:0, bank_level, battery_level:0, age:1 or sensor_gain:0 (default: to suit)",
        )
        parser.add_argument(
            f"--{axis}-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: what is visited"
        )
    parser.add_argument(
        "--nodes", nargs="+", default=[], help="whose decisions to show (default: two sensors and r0)"
    )
    options.add_seed(parser, "of the episodes that give the rest of the state")
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    from agents.studies.policy_map import MapOptions, map_policies, map_rows
    from agents.studies.policy_map.drawing import draw_maps
    from agents.studies.pooling import rows_in
    from agents.studies.resolve import resolve

    words = {name: seeds[0] for name, seeds in rows_in(args.policies).items()}
    scenario = options.chosen_scenario(args, list(words.values())).for_testing()
    if args.out:
        refuse_used(args.out)
    policies = {name: resolve(word, scenario, own_env(args.env)).policy for name, word in words.items()}
    chosen = MapOptions(args.x, args.y, args.x_range, args.y_range, args.nodes, args.seed)
    maps = map_policies(policies, scenario, chosen)
    with new_folder(args.out, Path("results", f"map-{file_name(scenario.name)}")) as out:
        write_csv(out / "map.csv", map_rows(maps))
        draw_maps(maps, scenario, out / "map", scenario.name)
    print(f"wrote {out / 'map.png'}, with a PDF and a CSV beside it")
