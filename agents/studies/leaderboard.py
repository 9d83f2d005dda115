"""The results table: every scheduler and every shipped agent on each preset."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import baselines
from agents.runs.loading import ANY, shipped
from agents.runs.storage import to_json, write_csv
from agents.runs.weights import Weights
from agents.studies import comparison, shipped_curves, tables
from agents.studies.board import TABLE, Board
from agents.studies.gap_plot import draw_gaps
from agents.studies.plotting import figure, legend
from agents.studies.pooling import Entry, load_entry
from agents.studies.provenance import MEANINGS
from agents.studies.resolve import SCHEDULER, USER
from baselines.schedulers.registry import NAIVE
from relay_gym import InputError, Result, Scenario
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text

# Enough to resolve the differences that matter on each; decisions are slow on the large networks.
EPISODES = {
    "paper-one-relay": 1000,
    "paper-two-relay": 500,
    "bank": 1000,
    "tracking": 10_000,
    "mesh": 100,
    "large": 100,
    "battery": 500,
    "fleet": 60,
    "solar": 200,
    "channels": 1000,
    "bursty": 500,
    "chain": 200,
}
FMINCON_EPISODES = dict.fromkeys(EPISODES, 4) | {"chain": 1}  # where each takes over a minute
_ALWAYS_DRAWN = ("joint", "joint" + NAIVE, "select-then-power", "tuned-rule", "max-error", "best-route")
_RIVALS = (*_ALWAYS_DRAWN[:3], "per-relay", "local-search", "index", *_ALWAYS_DRAWN[3:])
_PREFACE = """# Leaderboard

Written by `python train.py leaderboard`. Lower is better. Gaps between policies are paired, and ± is a 95%
interval over episodes and, for an agent, over its training seeds too. Decisions are timed in batches.
`python train.py leaderboard --add` sets a policy of your own beside these.

An agent's steps to get below the paper's scheduler, `joint`, are read from each training seed's learning
curve, at the first of its 12 or so points from which it stays below. It may have got there sooner, between
two points. Both are scored on the curve's few short episodes, so a near tie can fall either way. Where
`joint` is too slow, `local-search` stands in for it. Not every shipped agent has a curve.
"""


def begin(preset: str, seed: int, most_episodes: int | None) -> Board:
    """An empty board."""
    return Board.begin(preset, seed, min(EPISODES[preset], most_episodes or EPISODES[preset]))


def renewed(preset: str, old: Board | None, seed: int | None, most_episodes: int | None) -> Board:
    """A board on which all official rows are about to be played.

    If the episodes are the same, the old rows stay. If not, a board with rows of the user's is refused.
    """
    new = begin(preset, seed if seed is not None else old.seed if old else 0, most_episodes)
    if old is None:
        return new
    reason = old.mismatch(new.seed)
    if not reason and old.episodes != new.episodes:
        reason = f"they are for --episodes {old.episodes}, not {new.episodes}"
    if not reason:
        return replace(old, limit=new.limit)
    if own := own_rows(old):
        raise InputError(
            f"your own rows for {old.table['env']} ({', '.join(own)}) cannot be paired with new ones and "
            f"would be lost: {reason}. Measure into a new folder, with --out in place of --update and "
            "--rows, and add them there with --stored DIR --add"
        )
    return new


def own_rows(board: Board) -> list[str]:
    """The rows that `--add` put there. One may have the name of an official row that came later."""
    official = playable_rows(board.preset)

    def is_own(name: str) -> bool:
        if name not in official or board.rows[name]["kind"] == USER:
            return True
        words = board.entries[name].words if name in board.entries else [name]
        return not all(word == name or word.startswith(f"pretrained:{name}:") for word in words)

    return list(filter(is_own, board.rows))


def playable_rows(preset: str) -> dict[str, list[str]]:
    """The rows that are played by name, and their policies, the schedulers first."""
    scenario = Scenario.load(preset)
    names = baselines.names(scenario) + ["joint" + NAIVE] * (scenario.channel.knowledge != "current")
    return {name: [name] for name in names} | {
        agent: [f"pretrained:{agent}:{seed}" for seed in files] for agent, files in _agents(preset).items()
    }


def official_rows(preset: str) -> list[str]:
    """`graph` would repeat `message-passing`, and without power `exhaustive` would repeat `joint`."""
    repeats = [*shipped(ANY)] + ["exhaustive"] * (not Scenario.load(preset).has_power)
    return [name for name in playable_rows(preset) if name not in repeats]


def _agents(preset: str) -> dict[str, dict[int, Path]]:
    return shipped(preset) | shipped(ANY)


def training_facts(preset: str, name: str) -> dict[str, Any]:
    """How the shipped agents of a row were made, and checksums that tell when they are replaced."""
    files = _agents(preset).get(name, {}).values()
    trained = [Weights.read(path) for path in files]
    facts = {
        "commands": [weights.settings.command for weights in trained],
        "training_seconds": [weights.seconds for weights in trained],
        "checksums": [hashlib.sha256(path.read_bytes()).hexdigest()[:16] for path in files],
    }
    return facts if trained else {}


def _curve_facts(preset: str, name: str) -> dict[str, Any]:
    """An agent that trained across networks has no curve on this one."""
    files = shipped(preset).get(name, {}).values()
    return shipped_curves.curve_facts(preset, [Weights.read(path) for path in files])


def outdated(board: Board) -> list[str]:
    """The official rows that a board lacks, or has for other agents than those that are shipped now."""
    rows, preset = board.rows, board.preset
    return [
        name
        for name in official_rows(preset)
        if name not in rows or rows[name].get("checksums") != training_facts(preset, name).get("checksums")
    ]


def play(board: Board, entry: Entry, most_episodes: int | None = None) -> list[Result]:
    """The result of each of an entry's policies, on the board's episodes or on the first of them."""
    count = min(board.episodes, most_episodes or board.episodes)
    return comparison.score_entry(entry, Scenario.load(board.preset), count, board.seed)


def measure(board: Board, names: Collection[str], folder: Path) -> None:
    """Play these official rows, and keep the board's others. It is saved in `folder` after each."""
    scenario = Scenario.load(board.preset)
    wanted = {name: words for name, words in playable_rows(board.preset).items() if name in names}
    with task(f"leaderboard of {board.preset}", len(wanted)) as advance:
        for name, words in wanted.items():
            entry = load_entry(name, words, scenario)
            most = FMINCON_EPISODES[board.preset] if name == "fmincon" else None
            facts = training_facts(board.preset, name) | _curve_facts(board.preset, name)
            board.put(entry, play(board, entry, most), facts)
            board.save(folder)
            advance(1)


def as_markdown(boards: Sequence[Mapping[str, Any]]) -> str:
    parts = [_PREFACE, tables.markdown([["trained on", "which is"], *map(list, MEANINGS.items())])]
    for board in boards:
        about = f"{tables.method_in_words(board)}; {tables.limit_in_words(board['limit'])}."
        parts += [f"## {tables.markdown_text(board['env'])}\n", f"{tables.markdown_text(about)}\n"]
        parts.append(tables.markdown(tables.comparison_cells(board)))
        parts += [tables.markdown_text(note) + "\n" for note in tables.footnotes(board)]
        if any(row["kind"] != SCHEDULER for row in board["policies"]):
            parts.append(tables.markdown(_agent_cells(board)))
    return "\n".join(parts)


def _agent_cells(board: Mapping[str, Any]) -> tables.Cells:
    """Each agent's paired gaps to the usual rivals, and how it was trained."""
    agents = [row for row in board["policies"] if row["kind"] != SCHEDULER]
    settled = {row["name"] for row in board["policies"] if row["settled"]}
    rivals = [name for name in _RIVALS if name in settled and any(name in row["gaps"] for row in agents)]

    def gap(row: Mapping[str, Any], rival: str) -> str:
        return tables.percent(row["gaps"].get(rival, {"mean": None})) if row["settled"] else "not ranked"

    columns = {
        "agent": [row["name"] for row in agents],
        **{f"gap to {name}": [gap(row, name) for row in agents] for name in rivals},
        **shipped_curves.steps_column(agents),
        "longest training": [
            f"{max(row['training_seconds']) / 60:.1f} min" if "commands" in row else "" for row in agents
        ],
        "command for seed 0": [
            tables.Code(row["commands"][0]) if "commands" in row else "" for row in agents
        ],
    }
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def write(boards: Sequence[Mapping[str, Any]], folder: Path) -> None:
    write_text(folder / TABLE, to_json({"environments": boards}))
    write_text(folder / "leaderboard.md", as_markdown(boards))
    write_text(folder / "leaderboard.tex", "\n\\bigskip\n".join(map(tables.as_latex, boards)))
    write_csv(folder / "leaderboard.csv", (row for board in boards for row in tables.flat_rows(board)))
    _write_figure(boards, folder)
    shipped_curves.write_figure(boards, folder / "leaderboard-curves")


def _write_figure(boards: Sequence[Mapping[str, Any]], folder: Path) -> None:
    columns = min(3, len(boards))
    rows = -(-len(boards) // columns)
    with figure(folder / "leaderboard", max(3.4 * columns, 4.6), 2.7 * rows + 0.5) as drawn:
        for index, board in enumerate(boards):
            axes = drawn.add_subplot(rows, columns, index + 1, title=board["env"])
            draw_gaps(axes, board, _rows_drawn(board))
        legend(drawn, columns=2 * columns)


def _rows_drawn(board: Mapping[str, Any]) -> list[tables.Row]:
    """The agents, the rows that the user added, and the leading schedulers."""
    ranked = tables.ranked_rows(board)
    schedulers = [row["name"] for row in ranked if row["kind"] == SCHEDULER and row["name"] != "fmincon"]
    wanted = {*schedulers[:3], *_ALWAYS_DRAWN}
    return [row for row in ranked if row["kind"] != SCHEDULER or "scheduler" in row or row["name"] in wanted]
