"""Evaluation under a solar harvest and slow batteries."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import baselines
from relay_gym import Decision, Scenario, evaluate
from relay_gym.evaluation.playing import Start, play, usual_warmup
from tests.cases import scalar


class Spends:
    """A fixed share of each battery."""

    batched = True

    def __init__(self, share):
        self.share = share

    def decide(self, state):
        return Decision([], state.battery_level * self.share)


def sunny(day=48, **changes):
    return scalar(A=0.95, battery={"capacity": 8, "refill": "solar", "day": day}, **changes)


@pytest.fixture(scope="module")
def mean_in_a_loop():
    envs, policy = gym.make_vec("RelayKF-v0", 2000, scenario=sunny(horizon=10**6)), Spends(0.5)
    envs.reset(seed=0)
    return -np.mean([envs.step(policy.decide(envs.state))[1] for _ in range(48 * 12)][48 * 2 :])


@pytest.mark.parametrize(("horizon", "counted"), [(20, 48), (70, 96), (144, 144)])
def test_any_horizon_scores_as_a_long_gymnasium_loop(mean_in_a_loop, horizon, counted):
    result = evaluate(Spends(0.5), sunny(horizon=horizon), 1000, record=True)
    assert result.steps["cost"].shape == (1000, counted)
    assert result.settled and result.warmup == 4 * 48
    assert result.mean == pytest.approx(mean_in_a_loop, abs=np.ptp(result.interval))


def test_a_long_day_is_not_taken_for_a_drift():
    result = evaluate(Spends(0.5), sunny(day=151), 50)
    assert result.settled and result.warmup == 4 * 151


def test_a_lead_in_keeps_the_clock_the_ages_and_the_clouds():
    scenario, seen = sunny(day=400, link={"bits": 64}), []

    def silent(state):
        seen.append(state)
        return Decision([], [0])

    start = Start(2 * usual_warmup(scenario), lead_in=True)
    steps = [step.number for step in play(silent, scenario, start, 0, range(20), 1)]
    assert_array_equal([state.step[0] for state in seen], np.arange(len(steps)))
    assert_array_equal([state.age[0, 0] for state in seen], np.arange(len(steps)))
    assert np.abs(np.diff([state.sunlight for state in seen], axis=0)).max() == 0.375  # one notch


@pytest.mark.usefixtures("no_tail_check")
def test_a_slow_battery_is_waited_for_beside_a_quick_one():
    sensors = [{"C": 1, "R": 1, "capacity": 1000}, {"C": 1, "R": 1, "capacity": 1}]
    scenario = Scenario.load(scalar(A=0.5), sensors=sensors, battery={"refill": "bernoulli"}, power_budget=1)
    result = evaluate(Spends(np.array([1 / 200, 1])), scenario, 50)
    assert result.settled and result.mean_power == pytest.approx(1, rel=0.02)


def test_the_warmup_follows_the_cost_and_not_the_trace():
    """The second state is tiny and slow, and carries nearly all of the cost."""
    A, Q, weight = np.array([0.5, 0.999]), np.array([1, 1e-14]), np.array([1e-12, 1])
    scenario = Scenario.load(
        scalar(),
        process={"A": np.diag(A), "Q": np.diag(Q)},
        sensors=[{"C": [1, 0], "R": 1}],
        cost={"weight": weight},
        slots=1,
        battery={"capacity": 1},
    )
    assert evaluate(Spends(0), scenario, 2).mean == pytest.approx(weight @ (Q / (1 - A**2)), rel=1e-6, abs=0)


@pytest.mark.parametrize(("name", "day"), [("Fleet", 1), ("Solar", 48)])
def test_the_presets_score_as_late_in_a_long_gymnasium_loop(name, day):
    envs = gym.make_vec(f"RelayKF-{name}-v0", 40, horizon=10**6)
    policy = baselines.make("max-age", envs.scenario)
    envs.reset(seed=0)
    late = -np.mean([envs.step(policy.decide(envs.state))[1] for _ in range(960)][480:], axis=0)
    result = evaluate(policy, name.lower(), 40)
    assert result.settled and result.warmup % day == 0
    assert stats.ttest_ind(result.episode_means, late, equal_var=False).pvalue > 0.01
