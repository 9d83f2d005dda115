"""A table names its cost, and says which rows it lacks."""

from pathlib import Path

import pytest

import agents
from agents.studies import comparison, leaderboard, shipped_curves
from relay_gym import Decision, Scenario
from relay_gym.evaluation.playing import cost_name


@pytest.mark.parametrize(
    ("cost", "name"),
    [
        ({"covariance": "predicted"}, "Tr P"),
        ({"covariance": "filtered"}, "filtered Tr P"),
        ({"covariance": "filtered", "weight": 2}, "filtered Tr WP"),
    ],
)
def test_the_name_of_a_cost_says_which_covariance_it_is_of(cost, name):
    assert cost_name(Scenario.load("paper-one-relay", cost=cost)) == name


def test_the_leaderboard_notes_an_added_row_that_failed(cli, monkeypatch):
    monkeypatch.setattr(leaderboard, "_write_figure", lambda *_: None)
    monkeypatch.setattr(shipped_curves, "write_figure", lambda *_: None)
    Path("failing.py").write_text("def act(observation):\n    raise RuntimeError('no action')\n")
    error = cli("leaderboard", "--add", "mine=failing.py:act", "--episodes", 2, "--out", "out", code=2)
    assert "no action" in error
    for page in ("md", "tex"):
        assert "mine failed, and is left out." in Path(f"out/leaderboard.{page}").read_text(encoding="utf-8")


def test_a_power_table_notes_a_budget_at_which_no_row_finished(monkeypatch, no_tail_check):
    limit = {"kind": "lower bound", "value": 1.0, "error": 0.0}
    monkeypatch.setattr(comparison, "reference_value", lambda _: limit)

    class Spendthrift:
        def decide(self, state):
            return Decision([3], [1, 1, 1])

    scenario = Scenario.load("paper-one-relay", horizon=2)
    with pytest.warns(UserWarning, match="at the budget 1"):
        table = agents.compare({"mine": Spendthrift()}, scenario, 2, power_budget=[1, 4])
    assert "mine failed" in table.to_markdown()
