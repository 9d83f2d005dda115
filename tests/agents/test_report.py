import csv
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import agents
from agents.runs.folder import Run
from agents.runs.weights import Weights
from agents.studies import pooling
from agents.studies.report import figures
from agents.studies.report.study import Study, find_runs, interquartile_mean
from agents.studies.report.tail import Tail
from relay_gym import InputError, Scenario, evaluate
from relay_gym.evaluation import run_episodes
from tests.cases import Always

NAME = "=<script>alert($1$)</script>_&"


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_a_report_on_two_seeds_with_hostile_names(cli, monkeypatch):
    monkeypatch.setattr("agents.studies.report.study.default_schedulers", lambda _: ["per-relay"])
    scenario, folders = (
        Scenario.load("tracking", name=NAME, horizon=400, process={"A": 0.8 * np.eye(2)}),
        ["study/=1+1", "study/<script>"],
    )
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
    assert len(list(Path("report").glob("*-budget-4*.pdf"))) == 4
    assert r"\toprule" in next(Path("report").glob("*results.tex")).read_text(encoding="utf-8")

    means = np.array([evaluate(agents.load(folder), scenario, 4).episode_means for folder in folders])
    row = next(row for row in table("report/results.csv") if row["name"] == "ppo")
    assert row["scenario"] == f"'{NAME}"
    assert row["trained_on"] == "expected reward" and "trained on" in text
    assert float(row["mean"]) == pytest.approx(means.mean())
    assert float(row["iqm"]) == pytest.approx(np.sort(means, axis=None)[2:6].mean())
    assert float(row["mean_high"]) > stats.ttest_1samp(means.mean(axis=1), 0).confidence_interval().high


@pytest.fixture
def study(run_folder, tmp_path, monkeypatch):
    """Seeds 0 and 1 have finished and are backed up. Seeds 2 to 4 were killed, the last before any save."""
    monkeypatch.chdir(tmp_path)
    run, weights = Run.open(run_folder), Weights.read(run_folder / "agent.npz")
    for seed, steps in enumerate([weights.steps, weights.steps, 8192, 0, None]):
        settings, folder = replace(run.settings, seed=seed), Path(f"study/seed{seed}")
        folder.mkdir(parents=True)
        Run.create(folder, run.scenario, settings)
        if steps is not None:
            replace(weights, settings=settings, steps=steps).save(folder / "agent.npz")
    shutil.copytree("study/seed0", "study/backup/seed0")
    shutil.copytree("study/seed1", "study/copy of seed1")
    return run.scenario


LEFT_OUT = (
    "seed2 is unfinished, at 8,192",
    "seed3",
    "seed4",
    "backup/seed0 is a copy",
    "copy of seed1 is a copy",
)


def test_a_report_leaves_out_and_names_killed_seeds_and_copies(study):
    shutil.copytree("study/seed0", "study/trained again")
    replace(Weights.read(Path("study/seed0/agent.npz")), seconds=-1).save(
        Path("study/trained again/agent.npz")
    )
    found, skipped = find_runs(Path("study"))
    assert [str(run.folder) for run in found[study]] == ["study/seed0", "study/seed1"]
    assert all(f"study/{part}" in "".join(skipped) for part in (*LEFT_OUT, "trained again repeats"))
    assert len(find_runs(Path("study/seed2"))[0][study]) == 1
    with pytest.raises(InputError, match="0 steps"):
        find_runs(Path("study/seed3"))


def test_a_pool_leaves_out_and_names_killed_seeds_and_copies(study, run_folder):
    with pytest.warns(UserWarning) as caught:
        (entry,), _ = pooling.load_entries(pooling.rows_in(["mine=study/backup/*,study/*seed*"]), study)
    assert (entry.words, entry.seeds) == (["study/seed0", "study/seed1"], [0, 1])
    assert all(f"study/{part}" in "".join(str(each.message) for each in caught) for part in LEFT_OUT)
    with pytest.warns(UserWarning, match="study/seed2 is unfinished"):
        assert pooling.load_entry("study/seed2", ["study/seed2"], study).seeds == [2]
    zips = [shutil.copy(run_folder / "model.zip", name) for name in ("a.zip", "b.zip")]
    with pytest.warns(UserWarning, match=r"b\.zip is a copy of a\.zip"):
        assert pooling.load_entry("mine", zips, study).words == ["a.zip"]


def test_the_histogram_of_costs_against_the_steps_themselves():
    scenario, traces = Scenario.load("paper-one-relay"), []
    tail = Tail()
    for watch in (tail, lambda info: traces.extend(info["trace"])):
        run_episodes(Always([3], [1, 1, 2]), scenario, 20, 0, watch=watch)
    assert tail.quantile(0.99) == pytest.approx(np.quantile(traces, 0.99), rel=0.015)


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_a_run_of_the_first_release_opens_in_a_report(cli):
    shutil.copytree(Path(__file__).with_name("format-1"), "old")
    cli("report", "old", "--episodes", 2, "--out", "report")
    (run,) = table("report/runs.csv")
    policy = agents.load("old")
    assert float(run["mean"]) == pytest.approx(evaluate(policy, policy.scenario, 2).mean)


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_a_fine_tuned_run_does_not_share_a_row_with_one_from_scratch(cli, monkeypatch):
    monkeypatch.setattr(figures, "draw_study", lambda *_: {})
    scenario = Scenario.load("paper-one-relay", horizon=5)
    for seed, init in enumerate([None, "pretrained"]):
        small = {"n_envs": 4, "batch_size": 4}
        agents.train(
            "graph", scenario, n_timesteps=4, seed=seed, hyperparams=small, init=init, out=f"study/{seed}"
        )
    cli("report", "study", "--episodes", 2, "--out", "report")
    sources = {row["name"]: row["trained_on"] for row in table("report/results.csv")}
    assert sources["graph init=None"] == "the model"
    assert sources["graph init=pretrained"] == "generated networks, then the model"
    assert sources["joint"] == "nothing"


def test_each_policy_has_one_colour_of_its_own_across_scenarios():
    scenario, agents_of = Scenario.load("bank"), (["sac"], [f"ppo n={n}" for n in range(9)] + ["sac"])
    studies = [Study(scenario, runs=dict.fromkeys(names), lines={"joint": 1.0}) for names in agents_of]
    assert len({look["color"] for look in figures.choose_looks(studies).values()}) == 11


@pytest.mark.parametrize("seeds", [1, 2])
def test_the_interquartile_means_interval_covers_under_a_heavy_tail(seeds):
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        tables = rng.standard_cauchy(10) + (seeds > 1) * rng.normal(size=(seeds, 1))  # symmetric about 0
        found = interquartile_mean(
            [SimpleNamespace(episode_means=row, settled=True, stretches=None) for row in tables]
        )
        covered.append(found["iqm_low"] <= 0 <= found["iqm_high"])
    assert np.mean(covered) >= 0.9
