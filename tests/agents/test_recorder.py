import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import agents
import baselines
from agents.runs.curve import curve_point
from agents.runs.folder import Run
from agents.studies.report.scores import Scores
from agents.studies.report.study import find_runs
from relay_gym import InputError, Scenario, evaluate
from tests.cases import Always

pytestmark = pytest.mark.usefixtures("no_tail_check")


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.usefixtures("short_episodes")
def test_the_example_goes_from_training_to_a_figure_and_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["my_ppo", "8192", "4"])
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "my_ppo.py"), run_name="__main__")
    policies = [agents.ObservationPolicy(act, "paper-one-relay", vectorized=True) for act in names["seeds"]]
    steps = np.array([evaluate(each, "paper-one-relay", 4, record=True).steps["cost"] for each in policies])
    (row,) = (row for row in table("results/my-ppo/results.csv") if row["name"] == "my-ppo")
    assert float(row["mean"]) == pytest.approx(steps.mean())
    assert float(row["median"]) == pytest.approx(np.median(steps), rel=0.015)
    assert row["trained_on"] == "expected reward (as stated)"
    curves = table("results/my-ppo/curves.csv")
    assert [int(point["steps"]) for point in curves] == [0, 4096, 8192] * 3
    last = curve_point(policies[-1], Scenario.load("paper-one-relay")).mean
    assert float(curves[-1]["mean_trace"]) == pytest.approx(last) and last < float(curves[-3]["mean_trace"])
    assert all(any(Path("results/my-ppo").glob(f"*-{name}.pdf")) for name in ("learning", "tail", "map"))
    assert "my-ppo" in Path("results/my-ppo/table.tex").read_text(encoding="utf-8")


def test_scores_on_a_replayed_log_come_back_whole(tmp_path):
    np.save(tmp_path / "log.npy", np.random.default_rng(0).exponential(size=(900, 5)))
    scenario = Scenario.load("paper-one-relay", channel={"fading": "replay", "file": tmp_path / "log.npy"})
    recorder = agents.Recorder("mine", scenario, seed=0, out=tmp_path / "run", episodes=3)
    result = recorder.finish(10, Always([3], [1, 1, 2]))
    stored = Scores.read(recorder.folder / "result.npz").result
    assert (stored.mean, stored.interval, stored.note) == (result.mean, result.interval, result.note)
    assert stored.stretches.half_width(0.95) == result.stretches.half_width(0.95)


def test_what_cannot_be_reported_is_named(tmp_path):
    policy = baselines.make("always-xor", "paper-one-relay")
    done, killed = (
        agents.Recorder("mine", "paper-one-relay", seed=seed, out=tmp_path / str(seed), episodes=2)
        for seed in (0, 1)
    )
    done.finish(10, policy)
    killed.record(5, policy)
    assert "never given finish()" in find_runs(tmp_path)[1][0]
    for call, message in [
        (lambda: find_runs(done.folder, episodes=3), "--episodes 2 --seed 0"),
        (lambda: killed.record(4, policy), "4 follows 5"),
        (lambda: killed.record(6, {}), "expected a"),
        (lambda: done.record(11, policy), "is finished"),
        (lambda: Run.open(done.folder), "no agent"),
        (lambda: agents.Recorder("ppo", "bank", seed=0), "my-ppo"),
        (lambda: agents.Recorder("mine", "bank", seed=0, out=done.folder), "never overwritten"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_policy_that_fails_only_on_its_map_keeps_its_scores(tmp_path):
    class Tabular(Always):
        def decide(self, state):
            if np.any(state.bank_level == 0):  # which no episode reaches
                raise KeyError(0)
            return super().decide(state)

    recorder = agents.Recorder("mine", Scenario.load("bank", horizon=5), seed=0, out=tmp_path, episodes=2)
    with pytest.warns(UserWarning, match="no map is drawn: mine: KeyError"):
        result = recorder.finish(10, Tabular([3], [0.3, 0.3, 0.3]))
    assert Scores.read(tmp_path / "result.npz").result.mean == result.mean
