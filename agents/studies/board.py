"""One environment's leaderboard as it is stored: its table, and every policy's mean in every episode.

Those means let a new row be paired with the stored ones, which are never played again for it.
"""

import dataclasses
import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs.archives import read_archive, write_archive
from agents.runs.storage import DamagedError, read_json
from agents.studies import comparison
from agents.studies.gaps import gap_over_seeds
from agents.studies.pooling import Entry
from agents.studies.provenance import NOTHING, UNKNOWN
from agents.studies.resolve import SCHEDULER, resolve
from relay_gym import InputError, Result, Scenario
from relay_gym.evaluation import run_episodes
from relay_gym.evaluation.intervals import NO_INTERVAL

OFFICIAL = Path(__file__).parents[1] / "official"
TABLE = "leaderboard.json"
_ALIKE = 1e-5  # relative; what round-off on another machine, and storing in single precision, may change


def _fingerprint(scenario: Scenario, seed: int) -> list[float]:
    """A fixed rule's means in two episodes. They change with the warm-up, the draws or the simulation."""
    policy = resolve("round-robin" if scenario.channels else "always-xor", scenario).policy
    return run_episodes(policy, scenario, 2, seed, check_tail=False).episode_means.tolist()


@dataclass
class Board:
    """A row that has no `results` is known by its summary alone, and no new row is paired with it."""

    preset: str
    seed: int
    episodes: int
    limit: dict[str, Any]
    played: dict[str, Any] | None  # the scenario and a fingerprint ("witness"), which identify the episodes
    table: dict[str, Any] = field(default_factory=dict)  # as `comparison.tabulate` makes it
    entries: dict[str, Entry] = field(default_factory=dict)
    results: dict[str, list[Result]] = field(default_factory=dict)  # for each of an entry's policies

    @classmethod
    def begin(cls, preset: str, seed: int, episodes: int) -> "Board":
        scenario = Scenario.load(preset)
        text = json.dumps(scenario.model_dump(exclude_defaults=True))
        played = {"scenario": text, "witness": _fingerprint(scenario, seed)}
        return cls(preset, seed, episodes, comparison.reference_value(scenario), played)

    @property
    def rows(self) -> dict[str, dict[str, Any]]:
        return {row["name"]: row for row in self.table.get("policies", [])}

    def mismatch(self, seed: int) -> str:
        """Why the episodes of this seed are not the stored ones, or "" if they are."""
        if self.played is None:
            return "they come without their episodes' means"
        if seed != self.seed:
            return f"they are for the seed {self.seed}, not {seed}"
        now, then = Scenario.load(self.preset), Scenario.load(json.loads(self.played["scenario"]))
        if changed := [key for key in Scenario.model_fields if getattr(now, key) != getattr(then, key)]:
            return f"the scenario's {' and '.join(changed)} changed since"
        if not np.allclose(_fingerprint(now, seed), self.played["witness"], rtol=_ALIKE, atol=0):
            return "the warm-up, the random draws or the simulation changed since"
        return ""

    def put(self, entry: Entry, results: Sequence[Result], facts: dict[str, Any] | None = None) -> None:
        """Add or replace a row, with further `facts` about it, and work out all gaps anew."""
        self.entries[entry.name] = dataclasses.replace(entry, policies=())
        self.results[entry.name] = list(results)
        self._tabulate(self.rows | {entry.name: dict(facts or {})}, replaced=entry.name)

    def refresh(self) -> None:
        """Work out all intervals and gaps anew from the stored episodes, by today's method and `limit`."""
        if self.entries:
            self._tabulate(self.rows)

    def _tabulate(self, rows: dict[str, dict[str, Any]], replaced: str | None = None) -> None:
        best_before = self.table.get("best")
        old_mean = self.rows[replaced]["mean"] if replaced in self.rows else math.nan
        schedulers = {name: self.results[name] for name, each in self.entries.items() if each.is_baseline}
        best = comparison.reference_row([self.entries[name] for name in schedulers], schedulers).name
        for name, each in self.entries.items():
            rows[name] |= comparison.summarise_entry(each, self.results[name], schedulers[best], self.limit)
            if not each.is_baseline:
                rows[name]["gaps"] = {
                    other: gap_over_seeds(self.results[name], theirs)
                    for other, theirs in self.results.items()
                    if other != name
                }
        moved = replaced is not None and not math.isclose(rows[replaced]["mean"], old_mean, rel_tol=_ALIKE)
        for name in rows.keys() - self.entries.keys():
            if moved:
                rows[name].get("gaps", {}).pop(replaced, None)
            if best != best_before or (moved and best == replaced):
                rows[name]["gap_to_best"] = _unpaired_gap(rows[name], rows[best])
        comparison.pair_with_joint(rows.values(), self.results)
        table = comparison.tabulate(Scenario.load(self.preset), self.seed, best, self.limit, [*rows.values()])
        self.table = table | {"env": comparison.ENV_IDS[self.preset]}

    def save(self, folder: Path) -> None:
        """As PRESET.npz, which is replaced whole or not at all."""
        entries, arrays = [], {}
        for number, (name, entry) in enumerate(self.entries.items()):
            about = {key: value for key, value in vars(entry).items() if key != "policies"}
            entries.append(about | {"results": [_described(result) for result in self.results[name]]})
            means = [result.episode_means for result in self.results[name]]
            arrays[f"episode_means_{number}"] = np.array(means, np.float32)
        description = {"episodes": self.episodes, "played": self.played, "table": self.table}
        write_archive(folder / f"{self.preset}.npz", description | {"entries": entries}, arrays)

    @classmethod
    def read(cls, path: Path) -> "Board":
        found, arrays = read_archive(path)
        try:
            board = cls._of_table(found["table"], found["episodes"], found["played"])
            for number, about in enumerate(found["entries"]):
                each = zip(about.pop("results"), arrays[f"episode_means_{number}"], strict=True)
                board.results[about["name"]] = [_restored(*pair) for pair in each]
                board.entries[about["name"]] = Entry(**about)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged, or is not a leaderboard") from None
        return board

    @classmethod
    def _of_table(cls, table: dict[str, Any], episodes: int, played: dict[str, Any] | None) -> "Board":
        """What release 0.1.0 did not store gets the value that it had then."""
        table = {"cost": "Tr P", "power_unit": None} | _without_nulls(table)
        usual = {"warmup": table["warmup"], "settled": True, "note": "", "beats_limit": False}
        table["policies"] = [
            usual | {"trained_on": NOTHING if row["kind"] == SCHEDULER else UNKNOWN} | row
            for row in table["policies"]
        ]
        return cls(table["scenario"], table["seed"], episodes, table["limit"], played, table)


def read_boards(folder: Path) -> dict[str, Board]:
    """A folder's boards by preset. From its leaderboard.json come those that have no file of their own."""
    paths = [folder / f"{preset}.npz" for preset in comparison.ENV_IDS]
    whole = {path.stem: Board.read(path) for path in paths if path.is_file()}
    try:
        return _read_summaries(folder / TABLE) | whole
    except DamagedError as error:
        if not whole:
            raise
        files = ", ".join(f"{preset}.npz" for preset in whole)
        warnings.warn(f"{error}, so only the results in {files} are used", stacklevel=2)
        return whole


def _read_summaries(path: Path) -> dict[str, Board]:
    if not path.is_file():
        return {}
    content, boards = read_json(path), {}
    try:
        for table in content["environments"]:
            episodes = max(row["episodes"] for row in table["policies"])
            boards[table["scenario"]] = Board._of_table(table, episodes, played=None)
    except (KeyError, TypeError, ValueError):
        raise DamagedError(f"{path} is damaged, or is not a leaderboard") from None
    return boards


def _unpaired_gap(row: dict[str, Any], best: dict[str, Any]) -> dict[str, Any]:
    """All that two summaries tell: over the same episodes, the ratio of their means."""
    gap = row["mean"] / best["mean"] - 1 if row["episodes"] == best["episodes"] else math.nan
    return {"mean": gap, "interval": [math.nan, math.nan]}


def _without_nulls(value: Any, key: str = "") -> Any:
    """JSON has null for a figure that is infinite or undefined."""
    if isinstance(value, dict):
        return {name: _without_nulls(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_nulls(item, key) for item in value]
    if value is None and key in ("mean", "squared_error", "interval"):
        return math.nan if key == "interval" else math.inf
    return value


def _described(result: Result) -> dict[str, Any]:
    arrays = ("episode_means", "episode_squared_errors", "steps", "stretches")
    return {key: value for key, value in vars(result).items() if key not in arrays}


def _restored(about: dict[str, Any], means: np.ndarray) -> Result:
    interval = NO_INTERVAL if None in about["interval"] else tuple(about["interval"])
    return Result(
        **_without_nulls(about) | {"interval": interval},
        episode_means=means.astype(float),
        episode_squared_errors=np.full(len(means), math.nan),  # only their mean is stored
    )
