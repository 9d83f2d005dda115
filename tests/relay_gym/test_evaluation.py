import math

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from scipy.linalg import solve_discrete_are

import baselines
from relay_gym import Decision, InputError, Scenario, evaluate
from relay_gym.evaluation.intervals import doubt_about_interval, mean_interval, tail_index
from tests import reference
from tests.cases import Always, scalar

ON_OFF = {"reception": "table", "table": [[-0.001, 0], [0.001, 1]]}  # a packet arrives if the SNR is over 1


def test_a_perfect_link_gives_the_riccati_solution():
    scenario = scalar(gain="perfect")
    A, Q, C, noise = reference.matrices(scenario, np.eye(1))
    result = evaluate(Always([], [0.5]), scenario, episodes=3)
    assert result.mean == pytest.approx(solve_discrete_are(A, C, Q, np.diag(noise)).item())
    assert result.mean_power == pytest.approx(0.5)


def test_the_interval_is_students():
    result = evaluate(Always([], [1]), scalar(), episodes=12)
    assert result.interval == pytest.approx(stats.ttest_1samp(result.episode_means, 0).confidence_interval())


def test_episodes_are_paired_and_keep_their_place():
    first, second = (evaluate(Always([1], [u, 1, 1]), "paper-one-relay", 40).episode_means for u in (1, 1.1))
    assert (second <= first).all() and (second < first).any()
    assert_array_equal(evaluate(Always([1], [1, 1, 1]), "paper-one-relay", 7).episode_means, first[:7])
    assert not set(first) & set(evaluate(Always([1], [1, 1, 1]), "paper-one-relay", 40, seed=1).episode_means)


def test_no_environment_seed_gives_the_evaluations_episodes():
    envs = gym.make_vec("RelayKF-v0", 50, scenario=scalar(horizon=60))
    envs.reset(seed=0)
    trained_on = np.mean([envs.step(Decision([], [1]))[4]["trace"] for _ in range(60)], axis=0)
    evaluated = evaluate(Always([], [1]), scalar(horizon=60), 50, warmup=0).episode_means
    assert np.abs(trained_on[:, None] - evaluated).min() > 1e-9


def test_a_policy_for_single_states_gets_the_same_result():
    class Single:
        def decide(self, state):
            return Decision([1 if state.sensor_gain[0] < state.sensor_gain[1] else 2], [1, 1, 2])

    class Batch:
        def decide(self, state):
            first = state.sensor_gain[:, :1] < state.sensor_gain[:, 1:]
            return Decision(np.where(first, 1, 2), np.tile([1, 1, 2], (len(first), 1)))

    assert evaluate(Single(), "paper-one-relay", 2).mean == evaluate(Batch(), "paper-one-relay", 2).mean


def test_divergence_is_never_hidden_in_a_mean():
    result = evaluate(Always([], [1]), scalar(1.4, gain=0, link={"bits": 64}), episodes=3)
    assert (result.diverged, result.mean, result.interval) == (3, math.inf, (math.inf, math.inf))


@pytest.mark.parametrize(
    ("policy", "episodes", "message"),
    [
        (Always([], [2]), 1, "spends 2"),
        (print, 1, "decide"),
        (Always([], [1]), 0, "episodes"),
        (Always([], [1]), 10**9, "limit of 10,000,000"),
        (Always, 1, "is a class"),
    ],
)
def test_refusals(policy, episodes, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, scalar(), episodes)


def test_the_record_holds_the_counted_steps_of_the_same_episodes():
    policy = baselines.make("per-relay", "bank")
    plain, result = (evaluate(policy, "bank", 5, record=record) for record in (False, True))
    env = gym.make("RelayKF-Bank-v0")
    env.reset(seed=0)
    info = env.step(env.action_space.sample())[4]
    assert plain.steps is None
    assert {key: part.shape for key, part in result.steps.items()} == {
        key: (5, 200, *np.shape(value)) for key, value in info.items()
    } | {"age": (5, 200, 2), "level": (5, 200, 1)}
    assert result.steps["trace"].mean(axis=1) == pytest.approx(plain.episode_means)
    assert result.steps["power"].sum(axis=2).mean() == pytest.approx(plain.mean_power)
    with pytest.raises(InputError, match="limit of 2 GB"):
        evaluate(policy, "bank", 10**6, record=True)


def test_recorded_ages_and_levels_follow_from_the_steps_and_leave_out_the_warm_up():
    policy, scenario = baselines.make("per-relay", "bank"), Scenario.load("bank", horizon=30)
    whole = evaluate(policy, scenario, 4, warmup=0, record=True).steps
    age = np.zeros((4, 2), int)
    for step in range(30):
        age = np.where(whole["recovered"][:, step], 0, age + 1)
        assert (whole["age"][:, step] == age).all()
    assert age.any() and (whole["power"][:, 1:].sum(axis=2) <= whole["level"][:, :-1, 0] + 1e-9).all()
    late = evaluate(policy, Scenario.load(scenario, horizon=20), 4, warmup=10, record=True).steps
    assert all((late[key] == part[:, 10:]).all() for key, part in whole.items())


def test_the_presets_keep_the_episodes_of_the_first_release():
    assert evaluate(baselines.make("no-relay", "bank"), "bank").mean == pytest.approx(21.504304, rel=1e-6)


@pytest.mark.parametrize("scheduler", ["no-relay", "always-xor", "per-relay"])
def test_a_weak_scheduler_on_the_bank_gets_no_interval(scheduler):
    result = evaluate(baselines.make(scheduler, "bank"), "bank", 50)
    assert result.interval == (-math.inf, math.inf) and "too heavy" in result.note


def test_the_tail_index_of_a_pareto_law():
    for alpha in (1.0, 3.0):
        assert tail_index(1 + np.random.default_rng(0).pareto(alpha, 10**5)) == pytest.approx(alpha, rel=0.1)


@pytest.mark.parametrize(
    ("A", "gain", "least_printed"), [(0.9, 1, 0.95), (1.2, 4, 0.8), (1.2, 1.2, 0), (1.4, 1.5, 0)]
)
def test_printed_intervals_cover_the_closed_form(A, gain, least_printed):
    # With R = 0 a packet resets P to Q, so the mean is Q / (1 - loss A^2).
    scenario = scalar(A, R=0, gain=gain, link={"bits": 1, "quantizer": "none"} | ON_OFF)
    truth = 1 / (1 - (1 - math.exp(-1 / gain)) * A**2)
    costs = evaluate(Always([], [1]), scenario, 300 * 20, record=True).steps["trace"].reshape(300, 20, -1)
    others = [np.vstack(costs.take(range(i + 1, i + 5), 0, mode="wrap")) for i in range(300)]
    printed = [
        mean_interval(mine.mean(axis=1))
        for mine, other in zip(costs, others, strict=True)
        if not doubt_about_interval(scenario, mine, mine.mean(axis=1), other.copy)
    ]
    if least_printed:
        assert len(printed) >= least_printed * 300
        assert np.mean([low <= truth <= high for low, high in printed]) >= 0.9
    else:
        assert len(printed) <= 6
