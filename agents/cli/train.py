"""train.py with no command."""

import argparse
from pathlib import Path

from agents.cli import options
from agents.cli.compare import show, show_suite
from agents.learners.settings import ALGORITHMS, Settings, parse_pairs
from agents.runs.folder import Run
from agents.wrapped.user_env import own_env
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text

_OF_A_NEW_RUN = ("algo", *options.SCENARIO_FLAGS, "seed", "out", "hyperparams", "suite", "init")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algo",
        type=str.lower,
        choices=list(ALGORITHMS),
        help="default: ppo, or graph with --suite or --init",
    )
    options.add_scenario(parser)
    options.add_suite(parser, "train graph across the networks of one or more suites", nargs="+")
    parser.add_argument("--init", metavar="pretrained|RUN", help="the weights that graph starts from")
    options.add_training(parser)
    parser.add_argument("--seed", type=options.whole_number(0), help="of the training run (default: 0)")
    options.add_out(parser, "under runs/")
    parser.add_argument("--resume", type=Path, metavar="RUN", help="go on from a run's last checkpoint")
    parser.add_argument("--checkpoint-seconds", type=float, default=60.0, metavar="S", help="default: 60")
    parser.add_argument("--no-compare", action="store_true", help="stop after training")
    options.add_episodes(parser)
    options.add_json(parser)
    options.add_details(parser)


def run(args: argparse.Namespace) -> None:
    common = {
        "n_timesteps": args.n_timesteps,
        "device": args.device,
        "checkpoint_seconds": args.checkpoint_seconds,
        "progress": True,
    }
    if args.resume:
        options.refuse_flags(args, _OF_A_NEW_RUN, "--resume keeps the run's own settings")
        Run.open(args.resume)
        with task("loading torch"):
            from agents.runs.training import resume

        folder = resume(args.resume, **common)
    else:
        options.check_suite_alone(args)
        scenario, hyperparams = options.chosen_scenario(args), parse_pairs(args.hyperparams)
        algo, suites = args.algo or ("graph" if args.suite or args.init else "ppo"), args.suite or []
        env = own_env(args.env)
        settings = Settings.choose(
            algo, scenario, args.seed or 0, args.n_timesteps, hyperparams, suites, args.init, env
        )
        options.note(f"training {settings.algo} on {' and '.join(suites) or settings.env or scenario.name}")
        with task("loading torch"):
            from agents.runs.training import train

        folder = train(
            settings.algo,
            scenario,
            env=settings.env,
            seed=settings.seed,
            hyperparams=hyperparams,
            suite=suites,
            init=args.init,
            out=args.out,
            **common,
        )
    options.note(f"saved in {folder}")
    if not args.no_compare:
        trained, words = Run.open(folder), [str(folder)]
        if trained.settings.suites:
            result = show_suite(args, trained.settings.suites[-1], "validation", words)
        else:
            result = show(args, trained.scenario, words)
        write_text(folder / "comparison.json", result)
