"""The three rows of one case, on the same episodes of its true scenario."""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import baselines
from agents.runs.folder import AGENT
from agents.runs.weights import Weights
from agents.studies import comparison
from agents.studies.gaps import gap_over_seeds
from agents.studies.pooling import Entry, load_entry
from agents.studies.report.scores import Scores
from agents.studies.report.study import interquartile_mean
from agents.studies.report.tail import Tail
from agents.studies.wrong_model.cases import Case
from relay_gym import Result

ALGORITHM = "hybrid-ppo"
WRONG, TRUE = "wrong model", "true model"  # the names of the scheduler's two rows
# On fewer than 200 episodes, a slow scheduler's tail is left unchecked, and it then gets no interval.
EPISODES = {"paper-one-relay": 500, "battery": 200}
_NO_LIMIT = {"kind": "none", "value": math.nan, "error": 0.0}  # the table shows no bound, so none is solved

Played = tuple[Entry, list[Result]]


def play_schedulers(case: Case, episodes: int | None, seed: int, folder: Path) -> list[Played]:
    """With the wrong model and with the true one. A result that `folder` holds is not played again."""
    scheduler, episodes = case.best_scheduler(), episodes or EPISODES[case.preset]
    folder.mkdir(exist_ok=True)
    played = []
    for name, model in (WRONG, case.believed), (TRUE, case.true):
        entry = load_entry(name, [baselines.make(scheduler, model)], case.true)
        about = scheduler, model.model_dump_json(), case.true.model_dump_json(), episodes, seed
        path = folder / f"{case.true.name}-{hashlib.sha256(repr(about).encode()).hexdigest()[:16]}.npz"
        if not path.exists():
            (result,) = comparison.score_entry(entry, case.true, episodes, seed)
            Scores(result, Tail(), map=None).save(path)
        played.append((entry, [Scores.read(path).result]))
    return played


def compare_with_agent(
    case: Case, schedulers: Sequence[Played], runs: Sequence[Path], seed: int
) -> dict[str, Any]:
    """A comparison as `agents.compare` makes it, in which the agent also has its gap to the wrong model."""
    (_, wrong), (_, true) = schedulers
    agent = load_entry(ALGORITHM, list(map(str, runs)), case.true)
    learned = comparison.score_entry(agent, case.true, len(true[0].episode_means), seed)
    rows = [
        comparison.summarise_entry(entry, results, true, _NO_LIMIT) | interquartile_mean(results)
        for entry, results in (*schedulers, (agent, learned))
    ]
    trained = Weights.read(runs[0] / AGENT)
    rows[-1] |= {
        "gap_to_wrong_model": gap_over_seeds(learned, wrong),
        "steps": trained.steps,
        "command": trained.settings.command,
    }
    about = {"env": comparison.ENV_IDS[case.preset], "error": case.error}
    return about | comparison.tabulate(case.true, seed, TRUE, _NO_LIMIT, rows)
