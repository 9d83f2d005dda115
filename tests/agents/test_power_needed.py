"""Error against power, on curves whose inverse is known."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import agents
import baselines
from agents.studies import comparison
from agents.studies.power_needed import Point, least_power, power_needed, saving
from relay_gym import Result, Scenario, evaluate
from relay_gym.evaluation.intervals import NO_INTERVAL, mean_interval
from tests.cases import Always, scalar

BUDGETS = (1.0, 2.0, 4.0, 8.0)


def point(power, gain, noise, interval=None):
    """On the curve 1 + 1 / (gain * power)."""
    means = 1 + 1 / (gain * power) + noise
    result = Result(means.mean(), interval or mean_interval(means), power, 1.0, 0, 0.0, means, means)
    return Point(power, result.mean, result.interval, [result])


def curve(gain, **keys):
    return [point(power, gain, np.array([-1e-4, 1e-4]) * gain, **keys) for power in BUDGETS]


def test_the_power_is_interpolated_and_never_extrapolated():
    found = power_needed(BUDGETS, [1 + 1 / power for power in BUDGETS], [2.1, 2, 1 + 1 / 3, 1.125, 1.12])
    assert found == pytest.approx([0, 1, 3, 8, math.inf], rel=0.01)
    assert (
        power_needed(BUDGETS, [3, 2, 2.1, 1], 1.99) > 4
    )  # a point that is no better does not count for less
    assert list(power_needed([2.0], [3.0], [4, 3, 2])) == [0, 2, math.inf]


def test_a_curve_that_falls_over_decades_is_followed():
    assert power_needed(BUDGETS, [1e4 / power**4 for power in BUDGETS], 1e4 / 1.5**4) == pytest.approx(1.5)


def test_beyond_the_budgets_only_bounds_are_given():
    low, high = least_power(curve(1), 5), least_power(curve(1), 1.01)
    assert (low["reached"], low["interval"]) == (True, [-math.inf, 1])
    assert (high["reached"], high["interval"]) == (False, [8, math.inf])
    saved = saving(curve(3)[2], curve(1))
    assert np.isnan([low["mean"], high["mean"], saved["mean"]]).all() and saved["interval"] == [0.5, math.inf]


def test_means_without_an_interval_give_a_power_without_one():
    unsure = curve(1, interval=NO_INTERVAL)
    for estimate, true in ((least_power(unsure, 1.4), 2.5), (saving(curve(1.5)[1], unsure), 1 / 3)):
        assert estimate["mean"] == pytest.approx(true, rel=0.03) and np.isnan(estimate["interval"]).all()


def test_only_a_mean_with_an_interval_makes_a_power_sure():
    least = least_power(curve(1, interval=NO_INTERVAL)[:2] + curve(1)[2:], 1.4)
    assert least["mean"] == pytest.approx(2.5, rel=0.03) and least["interval"] == [-math.inf, 4]


def test_the_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        luck, own = rng.normal(0, 0.1, 20), rng.normal(0, 0.05, 20)  # of the episodes, and of one policy
        reference = [point(power, 1, luck) for power in BUDGETS]
        saved, least = saving(point(2, 2, luck + own), reference), least_power(reference, 1.5)
        covered.append(
            [np.prod(np.subtract(each["interval"], true)) < 0 for each, true in ((saved, 0.5), (least, 2))]
        )
        assert np.ptp(saved["interval"]) < 0.2  # the luck that they share has cancelled
    assert (np.mean(covered, axis=0) >= 0.9).all()


@pytest.mark.usefixtures("no_tail_check")
def test_several_budgets_in_the_users_unit(cli, monkeypatch):
    bound = {"kind": "lower bound", "name": "made-up", "value": 1.0, "error": 0.0}
    monkeypatch.setattr(comparison, "reference_value", lambda _: bound)
    sensors = [{"C": 1, "R": 1, "gain": gain} for gain in (1, 0.1)]
    scenario = scalar(0.5, sensors=sensors, radio={"noise": "-10 dBm"}, power_budget="0 dBm", horizon=5)
    scenario.save("mine.toml")
    at_3_dbm = Scenario.load(scenario, power_budget="3 dBm")
    target = evaluate(baselines.make("equal-power", at_3_dbm), at_3_dbm, 2).mean
    words = "--policies", "equal-power", "random", "--power-budget", "9 dBm", "-3 dBm", "3 dBm"
    output = cli("compare", "--scenario", "mine.toml", *words, "--target", target, "--episodes", 2)
    assert "least budget (dBm)" in output and "-3.0" in output and max(map(len, output.splitlines())) <= 80
    stored = json.loads(Path("results/comparison-1/comparison.json").read_text())
    assert stored["least_budget"]["equal-power"]["mean"] == pytest.approx(10**0.3)
    assert [each["power_budget"] for each in stored["budgets"]] == pytest.approx(
        10 ** np.array([-0.3, 0.3, 0.9])
    )


@pytest.mark.usefixtures("no_tail_check")
def test_a_policy_that_overspends_one_budget_keeps_the_others(monkeypatch):
    monkeypatch.setattr(comparison, "reference_value", lambda _: {"kind": "optimum", "value": 1, "error": 0})
    with pytest.warns(UserWarning, match="spends 2, but only 1 is available.*at the budget 1"):
        table = agents.compare(
            {"fixed": Always([], [2]), "all": "no-relay"}, scalar(0.5, horizon=5), 2, power_budget=[1, 2]
        )
    frame = table.to_frame()
    assert list(frame.loc["all", "power_budget"]) == [1, 2] and frame.loc["fixed", "power_budget"] == 2
    assert frame.loc["fixed", "saving"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--target 2", "need several budgets"),
        ("--power-budget 0 1", "above 0"),
        ("--power-budget 1 2 --target nan", "a number above 0"),
        ("--power-budget 1 2 --record", "for one budget"),
        ("--power-budget 1 2 --policies no-relay --against joint", "one of the rows no-relay"),
        ("--env RelayKF-Bank-v0 --power-budget 1 20", "bank.capacity"),
        ("--env RelayKF-Channels-v0 --power-budget 1 2", "power_budget"),
    ],
)
def test_bad_input_is_refused(cli, words, message):
    assert message in cli("compare", *words.split(), code=2)
    assert not any(Path().iterdir())
