import argparse
from pathlib import Path

from agents.cli import options
from agents.runs.storage import new_folder, to_json, write_csv
from agents.terminal import print_table, print_text
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser)
    parser.add_argument(
        "--agents", nargs="+", default=[], metavar="POLICY", help="run folders or pretrained:ALGO to overlay"
    )
    options.add_episodes(parser, "of 200 steps, for each point (default: 100)", least=2, default=100)
    options.add_seed(parser, "of the episodes")


def run(args: argparse.Namespace) -> None:
    from agents.studies.paper import claims, experiments, figures, operations

    overlays = experiments.place_agents(args.agents)
    curves = {}
    with new_folder(args.out, Path("results", "paper")) as folder:
        for experiment in experiments.EXPERIMENTS:
            curves[experiment.name] = points = experiments.measure(
                experiment, overlays[experiment.name], args.episodes, args.seed
            )
            write_csv(folder / f"{experiment.name}.csv", (point.row() for point in points))
        further = operations.measure(curves[experiments.POWER.name], args.episodes, args.seed)
        write_csv(folder / f"{operations.NAME}.csv", operations.rows(further))
        with task("drawing the figures"):
            for experiment in experiments.EXPERIMENTS:
                figures.draw_experiment(experiment, curves[experiment.name], folder)
            operations.draw(further, folder)
            write_csv(folder / "xor-map.csv", figures.draw_xor_map(folder))
        checked = claims.check(curves)
        write_text(
            folder / "claims.json", to_json({"episodes": args.episodes, "seed": args.seed, "claims": checked})
        )
    print_table(
        [["the paper's claim", "measured", "verdict"], *(list(claim.values()) for claim in checked)], left=3
    )
    print_text(f"\n{claims.READING}\n\n{operations.in_words(further)}")
    print_text(f"\nwrote the figures and their data to {folder}")
