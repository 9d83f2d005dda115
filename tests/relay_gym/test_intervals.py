"""Intervals on a replayed log, and those of gaps, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import baselines
from agents.studies.gaps import beats_limit, gap_to_value, paired_gap, pool
from relay_gym import Decision, Result, Scenario, evaluate
from relay_gym.evaluation import Start, run_episodes
from relay_gym.evaluation.intervals import LONG_FADES, NO_INTERVAL, SHORT_LOG, mean_interval
from relay_gym.fading.replay import correlation_time
from tests.cases import Always, scalar

ON_OFF = {"bits": 1, "quantizer": "none", "reception": "table", "table": [[-0.001, 0], [0.001, 1]]}


def logged(steps, correlation, seed=0, A=0.5, gain=1.0):
    """A log of Rayleigh fading. A packet arrives if the SNR is over 1, and resets P to Q."""
    noise = np.random.default_rng(seed).normal(size=(steps + 500, 2))
    amplitude = lfilter([math.sqrt((1 - correlation**2) / 2)], [1, -correlation], noise, axis=0)[500:]
    gains = gain * np.square(amplitude).sum(axis=1, keepdims=True)
    return scalar(A, R=0, link=ON_OFF, channel={"fading": "replay", "file": gains}, horizon=20)


def played(scenario, power=1.0, episodes=200):
    scenario = Scenario.load(scenario, power_budget=power)
    return run_episodes(
        baselines.make("no-relay", scenario), scenario, episodes, 0, Start(8), check_tail=False
    )


def covers(interval, truth):
    return interval[0] <= truth <= interval[1]


def test_intervals_on_a_log_cover_the_mean_of_its_law():
    def truth(power):
        return 1 / (1 - (1 - math.exp(-1 / power)) * 0.25)

    means, gaps = [], []
    for seed in range(100):
        scenario = logged(200, 0, seed)
        weak, strong = played(scenario, 0.5), played(scenario)
        means.append(covers(strong.interval, truth(1)) and math.isfinite(strong.interval[1]))
        gaps.append(covers(paired_gap(weak, strong)["interval"], truth(0.5) / truth(1) - 1))
    assert sum(means) >= 90 and sum(gaps) >= 90


def test_more_episodes_or_seeds_do_not_narrow_what_the_log_leaves_open():
    scenario = logged(600, 0.9)
    few, many = played(scenario, episodes=300), played(scenario, episodes=3000)  # the second in two groups
    assert np.ptp(many.interval) == pytest.approx(np.ptp(few.interval), rel=0.25)
    assert np.ptp(many.interval) > 5 * np.ptp(mean_interval(many.episode_means))
    assert pool([many, many]).interval == pytest.approx(many.interval)
    assert gap_to_value(many, 2)["interval"] == pytest.approx([end / 2 - 1 for end in many.interval])
    assert not beats_limit(many, {"value": many.interval[1], "error": 0})
    assert paired_gap(many, many)["interval"] == [0, 0]
    assert paired_gap(few, many)["interval"] == list(NO_INTERVAL)


def test_episodes_that_are_played_twice_count_once():
    class Single:
        def decide(self, state):
            return Decision([], [1.0])

    scenario = logged(100, 0)
    single = run_episodes(Single(), scenario, 20, 0, Start(8), check_tail=False)
    assert single.stretches.residuals == pytest.approx(played(scenario, episodes=20).stretches.residuals)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"steps": 200, "correlation": 0.99}, SHORT_LOG),
        ({"steps": 3000, "correlation": 0.95, "A": 1.2}, LONG_FADES),
    ],
)
def test_a_log_that_cannot_give_an_interval_says_why(keys, note):
    result = evaluate(Always([], [1]), logged(**keys, gain=10), 20, warmup=8)
    assert (result.interval, result.note, result.settled) == (NO_INTERVAL, note, True)


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_the_correlation_time_of_an_autoregression(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(20_000, 4)), axis=0)
    assert correlation_time(series) == pytest.approx((1 + rho) / (1 - rho), rel=0.15)


def of_episodes(means):
    return Result(means.mean(), mean_interval(means), 1.0, 1.0, 0, 0.0, means, means)


def test_a_gap_is_as_uncertain_as_the_ratio_of_two_means():
    rng = np.random.default_rng(0)
    base, other = rng.normal(10, 1, 400), rng.normal(20, 0.5, 400)
    resampled = stats.bootstrap(
        (other, base), lambda a, b, axis: a.mean(axis) / b.mean(axis) - 1, paired=True, random_state=rng
    )
    found = paired_gap(of_episodes(other), of_episodes(base))["interval"]
    assert found == pytest.approx(list(resampled.confidence_interval), abs=0.05 * np.ptp(found))
    assert paired_gap(of_episodes(2 * base), of_episodes(base))["interval"] == pytest.approx([1, 1])
