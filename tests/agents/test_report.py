import csv
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import agents
from agents.studies.report.behaviour import Behaviour
from relay_gym import Scenario, evaluate
from relay_gym.evaluation import run_episodes
from tests.cases import Always

NAME = "=<script>alert($1$)</script>_&"


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_a_report_on_two_seeds_with_hostile_names(cli):
    scenario, folders = Scenario.load("tracking", name=NAME, horizon=20), ["study/=1+1", "study/<script>"]
    for seed, folder in enumerate(folders):
        agents.train("ppo", scenario, n_timesteps=1, seed=seed, out=folder)
    Path("study/broken").mkdir()
    Path("study/broken/run.json").write_text("{")
    cli("report", "study", "--episodes", 4, "--out", "report")

    tags, text, page = [], [], HTMLParser()
    page.handle_starttag, page.handle_data = lambda tag, keys: tags.append((tag, dict(keys))), text.append
    page.feed(Path("report/report.html").read_text(encoding="utf-8"))
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [keys["src"][:15] for tag, keys in tags if tag == "img"] == ["data:image/png;"] * 4
    assert all(part in "".join(text) for part in (NAME, "=1+1", "broken/run.json is cut short"))
    assert {row["run"] for row in table("report/runs.csv")} == {"'=1+1", "<script>"}
    assert len(list(Path("report").glob("*.pdf"))) == 4
    assert r"\toprule" in next(Path("report").glob("*results.tex")).read_text(encoding="utf-8")

    means = np.array([evaluate(agents.load(folder), scenario, 4).episode_means for folder in folders])
    row = next(row for row in table("report/results.csv") if row["name"] == "ppo")
    assert row["scenario"] == f"'{NAME}"
    assert float(row["mean"]) == pytest.approx(means.mean())
    assert float(row["iqm"]) == pytest.approx(np.sort(means, axis=None)[2:6].mean())
    assert float(row["mean_high"]) > stats.ttest_1samp(means.mean(axis=1), 0).confidence_interval().high


def test_the_tally_of_behaviour_against_the_steps_themselves():
    scenario, traces = Scenario.load("paper-one-relay"), []
    behaviour = Behaviour(scenario)
    for watch in (behaviour, lambda simulator: traces.extend(simulator.info["trace"])):
        run_episodes(Always([3], [1, 1, 2]), scenario, 20, 0, watch=watch)
    assert behaviour.quantile(0.99) == pytest.approx(np.quantile(traces, 0.99), rel=0.015)
    assert behaviour.operations.tolist() == [0, 0, 4000]
    assert behaviour.power.tolist() == [4000, 4000, 8000]
