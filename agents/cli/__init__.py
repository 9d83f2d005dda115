"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import contextlib
import difflib
import importlib
import sys
import warnings
from collections.abc import Sequence

import relay_gym
from agents.display import showing_progress
from agents.terminal import print_text, tolerate_any_encoding
from relay_gym import InputError

COMMANDS = {
    "train": "train an agent and compare it with the schedulers (the default)",
    "evaluate": "compare a run's agent with the schedulers",
    "compare": "compare any schedulers, agents and policies of your own",
    "scenario": "write a scenario file, import one from a radio log, or check one",
    "stability": "check the paper's stability condition",
    "watch": "save an episode as a GIF",
    "map": "draw what policies do, over two parts of the state",
    "paper": "redraw the paper's figures and check its claims",
    "leaderboard": "add a policy of your own to the results table, or measure it anew",
    "sweep": "train algorithms x scenarios x budgets x seeds",
    "report": "write an HTML report, tables and figures for a folder of runs",
    "wrong-model": "compare an agent with schedulers whose model is wrong",
}
_LEARNING_LIBRARIES = ("torch", "stable_baselines3", "tensorboard")


def _dispatch(words: list[str]) -> int | None:
    named = bool(words) and not words[0].startswith("-")
    name = words.pop(0) if named else "train"
    if name not in COMMANDS:
        close = difflib.get_close_matches(name, COMMANDS, n=1)
        raise InputError(
            f"unknown command {name!r}; " + (f"did you mean {close[0]!r}?" if close else "see --help")
        )
    parser = argparse.ArgumentParser(
        description=COMMANDS[name], formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.prog += f" {name}" * named
    if not named:
        parser.usage = "%(prog)s [COMMAND] [options]"
        parser.description = (
            "commands:\n"
            + "".join(f"  {key:<13}{about}\n" for key, about in COMMANDS.items())
            + f"\n`{parser.prog} COMMAND --help` lists a command's options. Those below are for train."
        )
        parser.add_argument("--version", action="version", version=f"relay-gym {relay_gym.__version__}")
    command = importlib.import_module(f"agents.cli.{name.replace('-', '_')}")
    command.add_arguments(parser)
    return command.run(parser.parse_args(words))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the place in the source, which says nothing to the user of a command."""
    with contextlib.redirect_stdout(sys.stderr):
        print_text(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """The exit code: 2 for bad input, 1 for a failure to write or a failed cell, 130 after Ctrl-C."""
    tolerate_any_encoding()
    try:
        with showing_progress(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _dispatch(list(sys.argv[1:] if argv is None else argv)) or 0
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        if error.name not in _LEARNING_LIBRARIES:
            raise
        fix = "pip install torch stable-baselines3 tensorboard"
        print(
            f"error: our agents need {error.name}, which a light install lacks; run `{fix}`", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt as stop:
        folder = getattr(stop, "folder", None)
        print(f"stopped and saved; go on with --resume {folder}" if folder else "stopped", file=sys.stderr)
        return 130
