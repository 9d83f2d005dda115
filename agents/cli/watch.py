"""train.py watch."""

import argparse
from pathlib import Path

from agents.cli import options
from agents.runs.storage import atomic
from relay_gym.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy",
        nargs="?",
        default="select-then-power",
        help=f"{options.POLICY_HELP} (default: select-then-power)",
    )
    options.add_scenario(parser)
    parser.add_argument("--steps", type=options.whole_number(1), default=40, help="default: 40")
    options.add_seed(parser, "of the episode")
    parser.add_argument(
        "--out", type=Path, default=Path("episode.gif"), metavar="FILE", help="default: episode.gif"
    )


def run(args: argparse.Namespace) -> None:
    scenario = options.chosen_scenario(args, [args.policy])
    if args.out.exists():
        raise InputError(f"{args.out} already exists and is never overwritten; choose another --out")
    from PIL import Image

    from agents.studies.resolve import resolve
    from relay_gym.envs.single import RelayKFEnv

    policy, frames = resolve(args.policy, scenario).policy, []
    with RelayKFEnv(scenario, action_mode="configuration", render_mode="rgb_array") as env:
        env.reset(seed=args.seed)
        for _ in range(args.steps):
            env.step(policy.decide(env.state))
            frames.append(Image.fromarray(env.render()).quantize(128))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(args.out) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=500, loop=0)
    print(f"wrote {args.out}")
