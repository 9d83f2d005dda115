"""Paired evaluation: for one seed, every policy meets the same fading, packet draws and noise."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from relay_gym.errors import check_count, check_episodes
from relay_gym.evaluation.grouping import Player
from relay_gym.evaluation.intervals import (
    DRAINED,
    NO_INTERVAL,
    UNSETTLED,
    doubt_about_interval,
    doubt_about_log,
    drifts,
    mean_interval,
    other_episodes,
)
from relay_gym.evaluation.playing import WARMUP, ByEpisode, Start, whole_days
from relay_gym.evaluation.recording import check_record
from relay_gym.evaluation.scoring import Scoring, Watch, first_half
from relay_gym.evaluation.stores import are_drained
from relay_gym.evaluation.stretches import Stretches
from relay_gym.evaluation.warmup import choose_start
from relay_gym.model.network import network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario, Source
from relay_gym.state import Policy

_OTHER_SEEDS, _OTHER_STEPS = 2**42, 200  # the episodes that give a second opinion on the tail
_MOST_OTHER_SECONDS = 30.0  # of deciding in those, if they outnumber the evaluation's own


@dataclass(frozen=True, eq=False)
class Result:
    """Averages over the counted steps. If an episode diverged, the mean and interval are infinite."""

    mean: float  # of the scenario's cost, by default Tr P
    interval: tuple[float, float]  # 95%; (-inf, inf) if `note` says why there is none
    mean_power: float  # with `success` in place of power, the mean number of nodes that get to send
    squared_error: float
    diverged: int  # episodes
    seconds_per_decision: float  # wall time, deciding in batches where the policy can
    episode_means: np.ndarray = field(repr=False)
    episode_squared_errors: np.ndarray = field(repr=False)
    warmup: int = WARMUP  # uncounted steps before the counted ones
    settled: bool = True  # False if the start still shows in the counted steps, or they drain the stores
    note: str = ""  # why the mean or its interval cannot be taken as it stands
    steps: Mapping[str, np.ndarray] | None = field(default=None, repr=False)  # with record=True
    stretches: Stretches | None = field(default=None, repr=False)  # of a replayed log


def evaluate(
    policy: Policy,
    scenario: Source,
    episodes: int = 200,
    seed: int = 0,
    *,
    warmup: int | None = None,
    record: bool = False,
) -> Result:
    """A policy's long-run mean cost, from independent episodes (docs/evaluation.md).

    Args:
        policy: anything with `decide(state)`. One with memory gets a copy of its own for each episode.
            Its `reseed(seed)` and `reset()` are called at the start, if it has them. It gets batches of
            states if it sets `batched = True`, works on nothing else, or is seen to answer them as it
            answers single states. Checking that takes some more calls of `decide`.
        scenario: a preset's name, a file, a mapping or a `Scenario`. Of a replay that is split in time,
            the testing part is played.
        episodes: how many, each with `scenario.horizon` counted steps; under a solar harvest, rounded
            up to whole days.
        seed: of the fading, packet draws and noise.
        warmup: uncounted steps from the scenario's P0, or from age 0. By default a fixed number on each
            preset, and elsewhere as many as the filter needs to settle under this policy. An unsettled
            run warns.
        record: keep the scored steps in `result.steps`, as arrays of shape (episodes, counted steps, ...):
            each key of the environment's `info`, each sensor's `age`, and the `level` of a bank or of each
            battery. All are as the step leaves them. The warm-up is left out.
    """
    start = None if warmup is None else Start(check_count(warmup, "warmup", 0))
    episodes, seed = check_episodes(episodes), check_count(seed, "seed", 0)
    result = run_episodes(policy, Scenario.load(scenario).for_testing(), episodes, seed, start, record=record)
    if not result.settled:
        message = f"not settled after {result.warmup} steps, so this is not the long-run mean; raise `warmup`"
        warnings.warn(
            f"not settled: {DRAINED}" if result.note == DRAINED else message, RuntimeWarning, stacklevel=2
        )
    return result


def run_episodes(
    policy: Policy,
    scenario: Scenario,
    episodes: int,
    seed: int,
    start: Start | None = None,
    *,
    record: bool = False,
    watch: Watch | None = None,
    name: str = "evaluating",
    check_tail: bool = True,
) -> Result:
    """`evaluate` on checked arguments, without its warning.

    `name` labels the progress bar. `watch` gets the `info` of each counted step, a group of episodes at a
    time. Use it with policies that declare `batched`: others may have their episodes begun again.
    Without `check_tail` no further episodes are run to judge the tail, and a doubtful one gets no interval.
    """
    scenario = _counting(scenario, scenario.horizon)
    if record:
        check_record(scenario, episodes)
    player = Player(policy, scenario, episodes)
    chosen = start or choose_start(player, scenario)
    with task(name, episodes * (chosen.warmup + scenario.horizon)) as advance:
        scoring = Scoring(scenario, chosen, seed, episodes, advance, record, watch)
        totals = player.run(scoring.play, episodes, seed, scoring.play_again)
    count, other_seed = other_episodes(episodes), seed + _OTHER_SEEDS
    other_steps = count * (chosen.warmup + whole_days(scenario, _OTHER_STEPS))

    def other_costs() -> np.ndarray:
        """Of other episodes, which are long enough to show a tail whatever the horizon."""
        with task(f"{name}: checking the tail", other_steps) as advance:
            scoring = Scoring(_counting(scenario, _OTHER_STEPS), chosen, other_seed, count, advance)
            return player.run(scoring.play, count, other_seed)["kept_costs"]

    seconds = other_steps * totals["seconds"].mean() / scenario.horizon
    affordable = count <= episodes or seconds <= _MOST_OTHER_SECONDS
    return _summarise(scoring, totals, other_costs if check_tail and affordable else None)


def run_in_time(
    policy: Policy,
    scenario: Scenario,
    episodes: int,
    seed: int,
    start: Start,
    *,
    seconds: float,
    name: str,
    record: bool = False,
) -> Result:
    """The first of those episodes: as many as fit into `seconds`, and at least one."""
    scenario = _counting(scenario, scenario.horizon)
    with task(name, seconds) as advance:
        shown = time.monotonic()

        def follow_the_clock(_steps: float) -> None:
            nonlocal shown
            before, shown = shown, time.monotonic()
            advance(shown - before)

        scoring = Scoring(scenario, start, seed, episodes, follow_the_clock, record)
        totals = Player(policy, scenario, episodes).run_for(scoring.play, episodes, seed, seconds)
    return _summarise(scoring, totals, other_costs=None)


def start_for(policy: Policy, scenario: Scenario, episodes: int) -> Start:
    """The start that `evaluate` chooses for this policy."""
    return choose_start(Player(policy, scenario, episodes), scenario)


def _counting(scenario: Scenario, steps: int) -> Scenario:
    """The scenario with a horizon of `steps`, in whole days: a part of a day is no sample of it."""
    horizon = whole_days(scenario, steps)
    return scenario if horizon == scenario.horizon else scenario.model_copy(update={"horizon": horizon})


def _summarise(scoring: Scoring, totals: ByEpisode, other_costs: Callable[[], np.ndarray] | None) -> Result:
    scenario, start = scoring.scenario, scoring.start
    horizon, diverged = scenario.horizon, totals["diverged"]
    means, errors = (np.where(diverged, math.inf, totals[key] / horizon) for key in ("cost", "squared_error"))
    stretches, doubt, unsettled = None, "", ""
    if not diverged.any():
        stretches = scoring.by_row.stretches() if scoring.by_row else None
        unsettled = _why_unsettled(scenario, start, totals)
        if not start.settled:
            doubt = UNSETTLED
        elif stretches:
            doubt = doubt_about_log(scenario, stretches)
        doubt = doubt or doubt_about_interval(scenario, totals["kept_costs"], means, other_costs)
    steps = {key.removeprefix("steps/"): part for key, part in totals.items() if key.startswith("steps/")}
    return Result(
        mean=float(means.mean()),
        interval=NO_INTERVAL if doubt else mean_interval(means, stretches=stretches),
        mean_power=float(totals["power"].mean() / horizon),
        squared_error=float(errors.mean()),
        diverged=int(diverged.sum()),
        seconds_per_decision=float(totals["seconds"].mean() / horizon),
        episode_means=means,
        episode_squared_errors=errors,
        warmup=start.warmup,
        settled=not unsettled,
        note=unsettled or doubt,
        steps=steps or None,
        stretches=stretches,
    )


def _why_unsettled(scenario: Scenario, start: Start, totals: ByEpisode) -> str:
    """Why the counted steps are no sample of the long run, or "" if nothing says so."""
    if network(scenario).limits.keeps and are_drained(totals):
        return DRAINED
    return "" if start.settled and not _halves_differ(totals, scenario) else UNSETTLED


def _halves_differ(totals: ByEpisode, scenario: Scenario) -> bool:
    """Whether the cost drifts over the counted steps. A short episode would mistake a cycle for that."""
    horizon, half = scenario.horizon, first_half(scenario)
    if horizon < WARMUP or not half:
        return False
    early, late = totals["early_cost"], totals["cost"] - totals["early_cost"]
    return drifts(early / half, late / (horizon - half))
