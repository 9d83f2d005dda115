"""A learning curve and a run folder from a training loop of the user's own."""

import dataclasses
import os
import time
from pathlib import Path
from typing import Any

from agents.learners.settings import ALGORITHMS, Settings
from agents.runs.curve import curve_point, curve_row
from agents.runs.folder import PROGRESS, RESULT, Run, make_run_folder
from agents.runs.storage import locked, write_csv
from agents.studies import comparison
from agents.studies.own_policies import as_policy
from agents.studies.policy_map import maps_if_any
from agents.studies.provenance import UNKNOWN
from agents.studies.report.scores import SEED, Scores
from agents.studies.report.tail import Tail
from baselines.schedulers.registry import lookup
from relay_gym import InputError, Result, Scenario
from relay_gym.errors import check_count, check_episodes
from relay_gym.evaluation import run_episodes
from relay_gym.scenario import Source


class Recorder:
    """Call `record` now and then while you train, and `finish` at the end. `report` takes the folder.

    Both take a policy, or a function from an observation to an action.

    Args:
        name: of your algorithm. A report pools the runs of one name as its training seeds.
        scenario: a preset's name, a file, a mapping or a `Scenario`.
        seed: the training seed.
        out: the run folder, which must be new or empty; by default, one under runs/.
        trained_on: what the algorithm learns from, such as "sampled reward", for the report to state.
        episodes: on which `finish` scores the final policy; by default, as many as a report plays.
    """

    def __init__(
        self,
        name: str,
        scenario: Source,
        *,
        seed: int,
        out: str | os.PathLike[str] | None = None,
        trained_on: str | None = None,
        episodes: int | None = None,
    ) -> None:
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"name must be a word for your algorithm, such as 'my-ppo'; got {name!r:.60}")
        if name in ALGORITHMS or lookup(name):
            raise InputError(
                f"{name!r} is the name of one of our policies; choose another, such as 'my-{name}'"
            )
        scenario = Scenario.load(scenario)
        self._episodes = (
            comparison.default_episodes(scenario) if episodes is None else check_episodes(episodes)
        )
        settings = Settings(name, check_count(seed, "seed", 0), n_timesteps=0, hyperparams={}, command="")
        source = f"{trained_on} (as stated)" if trained_on else UNKNOWN
        with locked(make_run_folder(None if out is None else Path(out), scenario, settings)) as folder:
            self._run = Run.create(folder, scenario, settings, recorded=source)
        self._curve: list[dict[str, float]] = []
        self._started = time.monotonic()

    @property
    def folder(self) -> Path:
        return self._run.folder

    def record(self, steps: int, policy: Any) -> Result:
        """Add the point of the curve after so many environment steps, counted over all copies.

        It is measured on the short episodes that all our curves use, and replaces a point at the same step.
        """
        if (self.folder / RESULT).exists():
            raise InputError(f"{self.folder} is finished; make a new Recorder for each run")
        steps = check_count(steps, "steps", 0)
        if self._curve and steps < self._curve[-1]["steps"]:
            raise InputError(
                f"steps must count from the start, but {steps} follows {self._curve[-1]['steps']}"
            )
        result = curve_point(as_policy(policy, self._run.scenario, env=None), self._run.scenario)
        earlier = [row for row in self._curve if row["steps"] < steps]
        self._curve = [*earlier, curve_row(steps, time.monotonic() - self._started, result)]
        write_csv(self.folder / PROGRESS, self._curve)
        return result

    def finish(self, steps: int, policy: Any) -> Result:
        """Add the last point, and keep the final policy's scores. Returns its result, as `evaluate` would."""
        steps = check_count(steps, "steps")
        self.record(steps, policy)
        run, tail = self._run, Tail()
        policy, testing = as_policy(policy, run.scenario, env=None), run.scenario.for_testing()
        result = run_episodes(policy, testing, self._episodes, SEED, watch=tail)
        drawn = maps_if_any({run.settings.algo: policy}, testing).get(run.settings.algo)
        dataclasses.replace(run, settings=dataclasses.replace(run.settings, n_timesteps=steps)).describe()
        Scores(result, tail, drawn).save(self.folder / RESULT)
        return result
