"""The shipped agents' learning curves, on the leaderboard and in a user's report."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import baselines
from agents.runs import loading
from agents.runs.curve import curve_point
from agents.runs.weights import Weights
from agents.studies import comparison, leaderboard, shipped_curves
from agents.studies.report import figures
from agents.studies.report.study import Study
from relay_gym import Scenario

TRACKING = Scenario.load("tracking")


@pytest.mark.parametrize(
    ("means", "needed"),
    [([1, 1, 1, 1], 0), ([3, 1, 3, 1], 30), ([math.inf, 2, 1, 1], 20), ([1, 1, 1, math.nan], None)],
)
def test_a_curve_must_stay_below_the_level(means, needed):
    assert shipped_curves.steps_to_stay_below({"steps": [0, 10, 20, 30], "mean": means}, 2) == needed


def test_ppo_and_the_best_other_model_free_agent_with_a_curve_are_drawn():
    kinds = {"lookahead": "model-based"}
    ranked = ["lookahead", "sac", "hybrid-ppo", "dqn", "ppo"]
    rows = [{"name": name, "kind": kinds.get(name, "model-free"), "curves": []} for name in ranked]
    del rows[1]["curves"]
    assert [row["name"] for row in shipped_curves.rows_drawn({"policies": rows})] == ["ppo", "hybrid-ppo"]


@pytest.mark.usefixtures("short_episodes")
def test_curves_go_from_the_agents_to_the_board_and_from_there_to_a_report(cli, monkeypatch):
    level = curve_point(baselines.make("joint", TRACKING), TRACKING).mean
    trained, folder = Weights.read(loading.shipped("tracking")["ppo"][0]), Path("shipped", "tracking")
    folder.mkdir(parents=True)
    for seed, factors in enumerate([(math.inf, 0.99, 1.01, 0.99, 0.98), (2, 1.5, 1.2, 0.99, 1.01)]):
        curve = [{"steps": 1000 * i, "mean_trace": level * factor} for i, factor in enumerate(factors)]
        settings = replace(trained.settings, seed=seed)
        replace(trained, settings=settings, curve=curve).save(folder / f"ppo-seed{seed}.npz")
    replace(trained, curve=[]).save(folder / "ppo-sampled-seed0.npz")
    monkeypatch.setattr(loading, "SHIPPED", folder.parent)
    monkeypatch.setattr(baselines, "names", lambda _: ["no-relay"])
    monkeypatch.setattr(comparison, "reference_value", lambda _: {"kind": "optimum", "value": 1, "error": 0})
    leaderboard.measure(leaderboard.begin("tracking", 0, 2), ["no-relay", "ppo", "ppo-sampled"], Path())

    shutil.rmtree(folder)
    for module, name in (comparison, "score"), (shipped_curves, "_papers_scheduler"):
        monkeypatch.delattr(module, name)  # nothing may be played from here on
    cli("leaderboard", "--stored", ".", "--out", "shown")
    page = Path("shown/leaderboard.md").read_text(encoding="utf-8")
    assert "| steps to get below joint |" in page
    assert "| 3,000; not reached |" in page and "| no curve |" in page
    assert Path("shown/leaderboard-curves.png").is_file()

    monkeypatch.setattr(shipped_curves, "OFFICIAL", Path())
    assert shipped_curves.official_curves(Scenario.load("tracking", power_budget=3)) is None
    study = Study(TRACKING, {"cost": "Tr P"}, shipped=shipped_curves.official_curves(TRACKING))
    figures._learning(drawn := Figure(), study, figures.choose_looks([study]))
    first, second = drawn.axes[0].lines
    assert first.get_label().startswith("shipped ppo")
    assert (first.get_ydata()[-1], second.get_ydata()[-1]) == pytest.approx((0.98 * level, 1.01 * level))


def test_a_logarithmic_axis_of_steps_has_plain_labels():
    curves = [{"steps": [0, steps], "mean": [2, 1]} for steps in (200_000, 8_000_000)]
    axes = Figure().add_subplot()
    shipped_curves.draw_seeds(axes, curves, "ppo")
    shipped_curves.frame_curves(axes, curves, [1])
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "100k", "1M"]
