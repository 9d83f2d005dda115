"""The results table: every scheduler and every shipped agent on each preset."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import baselines
from agents.learners.settings import kind_of
from agents.runs.loading import shipped
from agents.runs.storage import to_json, write_csv, write_text
from agents.runs.weights import Weights
from agents.studies import comparison, tables
from agents.studies.plotting import COLOURS, figure
from agents.studies.resolve import SCHEDULER, resolve
from baselines.schedulers.registry import NAIVE
from relay_gym.evaluation import Result
from relay_gym.registry import ENVIRONMENTS
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario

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
    "solar": 20,
}
FMINCON_EPISODES = 4
_RIVALS = ("joint", "joint" + NAIVE, "select-then-power", "per-relay", "index")
_PREFACE = """# Leaderboard

Written by `python train.py leaderboard`. Lower is better. Gaps between policies are paired, and ± is a 95%
interval over episodes and, for an agent, over its training seeds too. Decisions are timed in batches.
"""
_IDS = {preset: env_id for env_id, preset in ENVIRONMENTS.items()}
_COLOURS = {SCHEDULER: COLOURS[7], "model-free": COLOURS[0], "model-based": COLOURS[1]}


def measure(preset: str, seed: int, most_episodes: int | None) -> dict[str, Any]:
    """A preset's comparison, with each agent's gaps to every scheduler and how it was trained."""
    scenario, episodes = Scenario.load(preset), min(EPISODES[preset], most_episodes or EPISODES[preset])
    names = baselines.names(scenario) + ["joint" + NAIVE] * (scenario.channel.knowledge != "current")
    agents = shipped(preset)
    with task(f"leaderboard of {preset}", len(names) + sum(map(len, agents.values()))) as advance:

        def judge(word: str) -> Result:
            count = min(episodes, FMINCON_EPISODES) if word == "fmincon" else episodes
            result = comparison.judge(resolve(word, scenario), scenario, count, seed)
            advance(1)
            return result

        results = {name: judge(name) for name in names}
        runs = {
            algo: [judge(f"pretrained:{algo}:{each}") for each in files] for algo, files in agents.items()
        }
    best, limit = comparison.best_of(results), comparison.yardstick(scenario)
    rows = [comparison.summarise(name, SCHEDULER, results[name], results[best], limit) for name in names]
    for algo, files in agents.items():
        pooled = {
            name: comparison.summarise_seeds(algo, kind_of(algo), list(files), runs[algo], result, limit)
            for name, result in results.items()
        }
        trained = [Weights.read(path) for path in files.values()]
        rows.append(
            pooled[best]
            | {
                "gaps": {name: row["gap_to_best"] for name, row in pooled.items()},
                "commands": [w.settings.command for w in trained],
                "training_seconds": [w.seconds for w in trained],
            }
        )
    return comparison.tabulate(scenario, seed, best, limit, rows) | {"env": _IDS[preset]}


def as_markdown(boards: Sequence[Mapping[str, Any]]) -> str:
    parts = [_PREFACE]
    for board in boards:
        about = f"{tables.method_in_words(board)}; {tables.limit_in_words(board['limit'])}."
        parts += [f"## {board['env']}\n", f"{about}\n", tables.markdown(tables.comparison_cells(board))]
        parts += [note.replace("*", r"\*") + "\n" for note in tables.footnotes(board)]
        if any(row["kind"] != SCHEDULER for row in board["policies"]):
            parts.append(tables.markdown(_agent_cells(board)))
    return "\n".join(parts)


def _agent_cells(board: Mapping[str, Any]) -> tables.Cells:
    """Each agent's paired gaps to the usual rivals, and how it was trained."""
    agents = [row for row in board["policies"] if row["kind"] != SCHEDULER]
    rivals = [name for name in _RIVALS if any(row["name"] == name for row in board["policies"])]
    return [["agent", *(f"gap to {name}" for name in rivals), "longest training", "command for seed 0"]] + [
        [
            row["name"],
            *(tables.percent(row["gaps"][name]) for name in rivals),
            f"{max(row['training_seconds']) / 60:.1f} min",
            f"`{row['commands'][0]}`",
        ]
        for row in agents
    ]


def write(boards: Sequence[Mapping[str, Any]], folder: Path) -> None:
    write_text(folder / "leaderboard.json", to_json({"environments": boards}))
    write_text(folder / "leaderboard.md", as_markdown(boards))
    write_csv(folder / "leaderboard.csv", (row for board in boards for row in tables.flat_rows(board)))
    columns = min(3, len(boards))
    rows = -(-len(boards) // columns)
    with figure(folder / "leaderboard", 3.4 * columns, 2.7 * rows + 0.3) as drawn:
        for index, board in enumerate(boards):
            _draw(drawn.add_subplot(rows, columns, index + 1), board)
        keys = [
            drawn.axes[0].errorbar([], [], fmt="o", color=colour, label=kind)
            for kind, colour in _COLOURS.items()
        ]
        drawn.legend(handles=keys, loc="outside upper center", ncols=3)


def _draw(axes: Any, board: Mapping[str, Any]) -> None:
    """The agents and the leading schedulers."""
    schedulers = [
        row["name"] for row in board["policies"] if row["kind"] == SCHEDULER and row["name"] != "fmincon"
    ]
    wanted = {*schedulers[:3], *_RIVALS[:3]}
    shown = [row for row in board["policies"] if row["kind"] != SCHEDULER or row["name"] in wanted]
    for place, row in enumerate(shown):
        gap = row["gap_to_best"]
        half = 100 * (gap["interval"][1] - gap["mean"])
        # A point without an interval is hollow, so that it does not pass for a precise one.
        look = {"xerr": half} if math.isfinite(half) else {"markerfacecolor": "none"}
        axes.errorbar(100 * gap["mean"], place, fmt="o", markersize=4.5, color=_COLOURS[row["kind"]], **look)
    axes.axvline(0, color="black", linewidth=0.6, zorder=1)
    axes.set_yticks(range(len(shown)), [row["name"] for row in shown])
    axes.invert_yaxis()
    axes.set(title=board["env"], xlabel=f"{tables.mean_label(board)} above {board['best']} (%)")
