import argparse
import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from agents.cli import options
from agents.runs.storage import finished_files, locked, new_folder
from relay_gym import InputError, Scenario
from relay_gym.registry import ENVIRONMENTS
from relay_gym.runtime.progress import task

if TYPE_CHECKING:
    from agents.studies.board import Board

ALL = "all"
_RESULTS = Path("results", "leaderboard")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--env", nargs="+", metavar="ID", help="default: all; with --add, a run's own or else RelayKF-v0"
    )
    options.add_episodes(parser, "at most this many for each policy", least=2)
    parser.add_argument(
        "--seed", type=options.whole_number(0), help="of the episodes (default: the stored one, or 0)"
    )
    options.add_out(parser)
    parser.add_argument(
        "--add",
        nargs="+",
        default=[],
        action="extend",
        metavar="POLICY",
        help=f"play these on the official episodes, beside the stored results; {options.POOL_HELP}",
    )
    options.add_trained_on(parser)
    parser.add_argument(
        "--stored",
        nargs="?",
        type=Path,
        const=True,
        metavar="DIR",
        help="show the official results, or show or add to those that an earlier command wrote to DIR",
    )
    parser.add_argument(
        "--update", type=Path, metavar="DIR", help="play the rows that DIR lacks, and save each there"
    )
    parser.add_argument(
        "--rows", nargs="+", metavar="NAME", help=f"with --update: play these rows instead, or '{ALL}'"
    )


def run(args: argparse.Namespace) -> None:
    presets = list(dict.fromkeys(options.preset_of(env_id) for env_id in args.env or ()))
    if args.update and (args.add or args.stored):
        raise InputError("--update changes a board in place, and --add and --stored never do; use one")
    if args.rows and not args.update:
        raise InputError("--rows replaces rows of a stored board; name its folder with --update DIR")
    if args.trained_on and not args.add:
        raise InputError("--trained-on describes the policies of --add")
    if args.add or args.stored:
        _beside_stored(args, presets)
    elif args.update:
        _update(args, presets)
    else:
        _measure_anew(args, presets or list(ENVIRONMENTS.values()))


def _measure_anew(args: argparse.Namespace, presets: Sequence[str]) -> None:
    from agents.studies import leaderboard

    boards = []
    with new_folder(args.out, _RESULTS) as folder:
        options.note(
            f"saving each row in {folder}; to go on after a stop, add --update {folder} and drop --out"
        )
        for preset in presets:
            boards.append(board := leaderboard.begin(preset, args.seed or 0, args.episodes))
            leaderboard.measure(board, leaderboard.official_rows(preset), folder)
            _print(board)
            leaderboard.write([each.table for each in boards], folder)
    print(f"wrote the table and its figure to {folder}")


def _beside_stored(args: argparse.Namespace, presets: Sequence[str]) -> None:
    from agents.studies import leaderboard
    from agents.studies.board import OFFICIAL
    from agents.studies.pooling import Failures, load_entries, policies_in, raise_any, rows_in

    source = args.stored if isinstance(args.stored, Path) else OFFICIAL
    stored, rows = _read(source), rows_in(args.add)
    presets = presets or ([_usual_preset(policies_in(args.add))] if rows else list(stored))
    if missing := [preset for preset in presets if preset not in stored]:
        raise InputError(f"{source} has no results for {missing[0]}; it has {', '.join(stored)}")
    boards, entries = [stored[preset] for preset in presets], {}
    failed: dict[str, Failures] = {preset: {} for preset in presets}
    with task("loading policies"):
        for board in boards if rows else ():
            _check_episodes(
                board, args.seed, source, f"`leaderboard --env {board.table['env']}` measures anew"
            )
            if taken := [name for name in rows if name in board.rows]:
                raise InputError(f"{board.table['env']} has a row {taken[0]!r}; add yours as NAME=POLICY")
            scenario = Scenario.load(board.preset)
            entries[board.preset], failed[board.preset] = load_entries(rows, scenario, args.trained_on)
    with new_folder(args.out, _RESULTS) as folder:
        for done, board in enumerate(boards, 1):
            board.refresh()
            for entry in entries.get(board.preset, ()):
                try:
                    results = leaderboard.play(board, entry, args.episodes)
                except InputError as error:
                    failed[board.preset][entry.name] = str(error)
                else:
                    board.put(entry, results)
                    board.save(folder)
            if failed[board.preset]:
                board.table["failed"] = failed[board.preset]
            _print(board)
            if rows or done == len(boards):
                leaderboard.write([each.table for each in boards[:done]], folder)
    print(f"wrote the table and its figure to {folder}")
    raise_any({name: why for each in failed.values() for name, why in each.items()})


def _usual_preset(policies: Sequence[str]) -> str:
    """As `compare` chooses with no flags. A run on a scenario of the user's has no official episodes."""
    no_flags = argparse.Namespace(env=None, scenario=None, power_budget=None)
    name = options.chosen_scenario(no_flags, policies).name
    if name not in ENVIRONMENTS.values():
        raise InputError(f"the leaderboard has no scenario {name!r}; choose an environment with --env")
    return name


def _update(args: argparse.Namespace, presets: Sequence[str]) -> None:
    from agents.studies import comparison, leaderboard

    if not (folder := args.update).is_dir():
        raise InputError(f"{folder} holds no leaderboard")
    with locked(folder):
        boards = _read(folder) if finished_files(folder) else {}  # a stop before the first row leaves none
        stored = dict(boards)
        wanted = _rows_to_play(args, presets, boards)
        with new_folder(args.out, _RESULTS) if args.out else contextlib.nullcontext(folder) as pages:
            for preset, names in wanted.items():
                if (board := boards[preset]) is stored.get(preset):
                    board.limit = comparison.reference_value(Scenario.load(preset))
                    board.refresh()
                    board.save(folder)
                leaderboard.measure(board, names, folder)
                _print(board)
            leaderboard.write([boards[each].table for each in ENVIRONMENTS.values() if each in boards], pages)
    print(f"updated {folder}, and wrote the table and its figure to {pages}")


def _rows_to_play(
    args: argparse.Namespace, presets: Sequence[str], boards: "dict[str, Board]"
) -> dict[str, list[str]]:
    """By preset. Boards that are missing, or are measured anew, are begun in `boards`."""
    from agents.studies import leaderboard

    wanted = {}
    named = args.rows if args.rows != [ALL] else None
    for preset in presets or (list(boards) if named and boards else ENVIRONMENTS.values()):
        if named and preset not in boards:
            raise InputError(f"{args.update} has no results for {preset}; drop --rows to measure them")
        if preset in boards and args.rows != [ALL]:
            board = boards[preset]
            _check_episodes(board, args.seed, args.update, f"--rows {ALL} measures anew")
            if args.episodes and args.episodes < board.episodes:
                raise InputError(f"{preset} is stored with {board.episodes} episodes; drop --episodes")
            wanted[preset] = named or leaderboard.outdated(board)
        else:
            boards[preset] = leaderboard.renewed(preset, boards.get(preset), args.seed, args.episodes)
            wanted[preset] = leaderboard.official_rows(preset)
        own, playable = leaderboard.own_rows(boards[preset]), leaderboard.playable_rows(preset)
        if taken := [name for name in own if name in wanted[preset] and name in playable]:
            raise InputError(
                f"your own row {taken[0]!r} for {preset} has the name of an official one, and is never "
                "replaced; name the other rows to play with --rows"
            )
    known = dict.fromkeys(name for preset in wanted for name in leaderboard.playable_rows(preset))
    if unknown := [name for name in named or () if name not in known]:
        raise InputError(f"no official row is called {unknown[0]!r}; choose from {', '.join(known)}")
    return wanted


def _read(folder: Path) -> "dict[str, Board]":
    from agents.studies.board import read_boards

    if not (boards := read_boards(folder)):
        raise InputError(f"{folder} holds no leaderboard")
    return boards


def _check_episodes(board: "Board", seed: int | None, folder: Path, fix: str) -> None:
    if reason := board.mismatch(board.seed if seed is None else seed):
        raise InputError(
            f"no row can be paired with the results for {board.table['env']} in {folder}: {reason}; {fix}"
        )


def _print(board: "Board") -> None:
    from agents.studies.tables import print_comparison

    print_comparison(board.table)
    print(flush=True)
