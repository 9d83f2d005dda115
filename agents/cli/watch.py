import argparse
import contextlib
from pathlib import Path
from typing import Any

from agents.cli import options
from agents.wrapped.user_env import UserEnv, own_env
from relay_gym import InputError, Scenario, UnsupportedError
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import atomic

_DEFAULTS = ("select-then-power", "joint", "best-route", "max-age")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = f"the first that serves the scenario, of {', '.join(_DEFAULTS)}"
    parser.add_argument("policy", nargs="?", help=f"{options.POLICY_HELP} (default: {default})")
    options.add_scenario(parser)
    parser.add_argument("--steps", type=options.whole_number(1), default=40, help="default: 40")
    options.add_seed(parser, "of the episode")
    parser.add_argument(
        "--out", type=Path, default=Path("episode.gif"), metavar="FILE", help="default: episode.gif"
    )


def run(args: argparse.Namespace) -> None:
    scenario = options.chosen_scenario(args, [args.policy] if args.policy else [])
    if args.out.exists():
        raise InputError(f"{args.out} already exists and is never overwritten; choose another --out")
    word = args.policy or _default_policy(scenario)
    first, *rest = _frames(word, scenario, args.steps, args.seed, own_env(args.env))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with task("saving the GIF"), atomic(args.out) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=500, loop=0)
    print(f"wrote {args.out}")


def _default_policy(scenario: Scenario) -> str:
    import baselines

    for name in _DEFAULTS:
        with contextlib.suppress(UnsupportedError):
            baselines.make(name, scenario)
            return name
    raise InputError(f"none of {', '.join(_DEFAULTS)} serves this scenario; name a policy, such as random")


def _frames(word: str, scenario: Scenario, steps: int, seed: int, user_env: UserEnv | None) -> list[Any]:
    """A picture of each step. The policy is prepared and asked as in an evaluation."""
    import numpy as np
    from PIL import Image

    from agents.studies.resolve import resolve
    from agents.user_modules import blaming
    from relay_gym.envs.single import RelayKFEnv
    from relay_gym.evaluation.deciding import Decide, show_simulator
    from relay_gym.evaluation.grouping import Player
    from relay_gym.evaluation.playing import ByEpisode

    frames: list[Any] = []

    def play(decide: Decide, _: range) -> ByEpisode:
        env.reset(seed=seed)
        show_simulator(decide, env.simulator)
        for _step in range(steps):
            env.step(decide(env.state[np.newaxis]))
            # The default method would give up the colour of a few small markers.
            frames.append(Image.fromarray(env.render()).quantize(128, Image.Quantize.MAXCOVERAGE))
            advance(1)
        return {"cost": np.zeros(1)}

    with (
        task("drawing the episode", steps) as advance,
        RelayKFEnv(scenario.for_testing(), action_mode="configuration", render_mode="rgb_array") as env,
    ):
        policy = resolve(word, scenario, user_env).policy
        with blaming(word):
            Player(policy, scenario, episodes=1).run(play, 1, seed)
    return frames
