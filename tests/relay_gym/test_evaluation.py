import math

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from scipy.linalg import solve_discrete_are

from relay_gym import Decision, InputError, evaluate
from tests import reference
from tests.cases import Always, scalar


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
    [(Always([], [2]), 1, "spends 2"), (print, 1, "decide"), (Always([], [1]), 0, "episodes")],
)
def test_refusals(policy, episodes, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, scalar(), episodes)
