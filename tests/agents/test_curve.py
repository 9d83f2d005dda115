"""The points of a learning curve, and its band in a report."""

import math

import numpy as np
import pytest
from scipy import stats

import agents
from agents.runs.curve import curve_point
from agents.studies.board import OFFICIAL, Board
from agents.studies.report.figures import mean_curve
from relay_gym import Scenario


@pytest.fixture
def short_curves():
    """Here the points are whole."""


def test_a_point_on_solar_agrees_with_the_leaderboard():
    official = Board.read(OFFICIAL / "solar.npz").results["hybrid-ppo"][0].mean
    point = curve_point(agents.pretrained("hybrid-ppo", "solar"), Scenario.load("solar"))
    assert 0.85 * official < point.interval[0] < official < point.interval[1] < 1.15 * official


def curve(means, halves):
    return [
        {"steps": step, "mean_trace": mean, "mean_trace_low": mean - half, "mean_trace_high": mean + half}
        for step, (mean, half) in enumerate(zip(means, halves, strict=True))
    ]


def test_the_band_covers_episodes_and_enough_seeds_and_skips_points_without_an_interval():
    curves = [curve([9, 5 + seed, 4], [math.inf, 1, 0.5]) for seed in range(5)]
    over_seeds = np.ptp(stats.ttest_1samp(range(5), 0).confidence_interval()) / 2
    assert mean_curve(curves[:2])[2] == pytest.approx([math.nan, 1, 0.5], nan_ok=True)
    assert mean_curve(curves)[2] == pytest.approx([math.nan, math.hypot(1, over_seeds), 0.5], nan_ok=True)
