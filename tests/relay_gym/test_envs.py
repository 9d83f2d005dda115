import copy
import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from numpy.testing import assert_allclose, assert_array_equal

from relay_gym import Decision, InputError, Scenario, UnsupportedError, generate_scenario
from relay_gym.registry import ENVIRONMENTS
from relay_gym.spaces.observation import observe
from tests.cases import random_decision, scalar

MODES = ["flat", "hybrid", "configuration"]


def started(env_id="RelayKF-v0", seed=0, **arguments):
    env = gym.make(env_id, **arguments).unwrapped
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return env


def traces(env, steps=20):
    return [env.step(np.zeros(env.action_space.shape))[4]["trace"] for _ in range(steps)]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_gymnasiums_checker_has_no_warning(env_id, mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(started(env_id, action_mode=mode), skip_render_check=True)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scenario", [scalar(), scalar(bank={"capacity": 3}), "bank", "mesh"])
def test_every_action_is_feasible(scenario, mode):
    env = started(scenario=scenario, action_mode=mode)
    for _ in range(20):
        state, action = env.state, env.action_space.sample()
        decision, info = env.decode(action), env.step(action)[4]
        assert_array_equal(info["configuration"], decision.configuration)
        assert_allclose(info["power"], decision.power)
        assert (info["configuration"] > 0).all() and (info["power"] >= 0).all()
        if env.scenario.bank:
            assert info["power"].sum() <= state.bank_level * (1 + 1e-12)
        else:
            assert info["power"].sum() == pytest.approx(env.scenario.power_budget)


@pytest.mark.parametrize("mode", ["flat", "hybrid"])
@pytest.mark.parametrize("env_id", ["RelayKF-v0", "RelayKF-Bank-v0", "RelayKF-Mesh-v0"])
def test_every_decision_has_an_action(env_id, mode):
    env, rng = started(env_id, action_mode=mode), np.random.default_rng(0)
    for _ in range(20):
        drawn = random_decision(rng, env.scenario)
        power = drawn.power * (np.arange(len(drawn.power)) != rng.integers(len(drawn.power)))
        spend = env.state.bank_level * rng.random() if env.scenario.bank else env.scenario.power_budget
        decision = Decision(drawn.configuration, power * spend / power.sum())
        action = env.encode(decision)
        assert action in env.action_space
        info = env.step(action)[4]
        assert_array_equal(info["configuration"], decision.configuration)
        assert_allclose(info["power"], decision.power, atol=1e-5)
        assert (info["power"] == 0).sum() == 1


def test_what_a_peak_cuts_off_goes_to_the_others():
    env = started(sensors=[{"C": 1, "R": 1, "peak_power": 0.5}, {"C": 1, "R": 1}])
    assert_allclose(env.step(np.zeros(6))[4]["power"], [0.5, 1.75, 1.75])
    with pytest.raises(InputError, match="peak_power"):
        env.step(Decision([1], [1, 1, 1]))
    with pytest.raises(InputError, match="spends 5, but only 4"):
        env.step(Decision([1], [0, 4, 1]))


def test_actions_in_any_form_are_accepted_and_clipped():
    clean = np.array([-1, 1, 0, 1, 0.5, -1], np.float32)
    outside = [-1.2, 1.01, 0, np.inf, 0.5, -7]
    for form in (clean.tolist(), clean.astype(float), outside):
        assert data_equivalence(started().step(form), started().step(clean), exact=True)
    for form in (2, np.int64(2), np.array(2), [2], 2.0):
        assert started(action_mode="configuration").step(form)[4]["configuration"] == [0b11]


@pytest.mark.parametrize(
    ("mode", "action", "message"),
    [
        ("flat", [0, 0, np.nan, 0, 0, 0], r"NaN at index \[2\]"),
        ("flat", np.zeros(5), r"shape \(5,\).*\(6,\)"),
        ("flat", "forward", "real numbers"),
        ("flat", None, "real numbers"),
        ("configuration", 3, "below 3"),
        ("configuration", np.nan, "NaN"),
        ("hybrid", {"power": [0, 0, 0]}, "configuration, power"),
        ("hybrid", {"power": [0, 0, 0], "configuration": [7]}, r"action\['configuration'\]"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(mode, action, message):
    env, twin = started(action_mode=mode), started(action_mode=mode)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    good = env.action_space.sample()
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


@pytest.mark.parametrize("arguments", [{"reward": "regret"}, {"action_mode": "dict"}, {"power_budgte": 2}])
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(InputError, match=r"regret|dict|did you mean 'power_budget'"):
        gym.make("RelayKF-v0", **arguments)


def test_a_relay_that_hears_many_needs_the_hybrid_action():
    scenario = generate_scenario(20, 1, listens=20)
    with pytest.raises(UnsupportedError, match="hybrid"):
        gym.make("RelayKF-v0", scenario=scenario)
    env = started(scenario=scenario, action_mode="hybrid")
    assert env.step({"configuration": [2**20 - 2], "power": np.zeros(21)})[4]["configuration"] == [2**20 - 1]


def test_stepping_needs_a_reset():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make("RelayKF-v0").step(np.zeros(6))


def test_rewards():
    _, reward, _, _, info = started().step(np.zeros(6))
    assert reward == -info["trace"]
    assert started(reward="log").step(np.zeros(6))[1] == pytest.approx(-np.log(info["trace"]))


def test_seeding():
    assert traces(started(seed=1)) == traces(started(seed=1)) != traces(started(seed=2))
    first, second = started(), started()
    episode = traces(first)
    assert traces(second) == episode
    first.reset(), second.reset()
    assert traces(first) == traces(second) != episode


def test_decisions_do_not_change_the_draws():
    first, second = started(), started()
    for _ in range(10):
        first.step(Decision([1], [4, 0, 0])), second.step(Decision([3], [1, 1, 2]))
    assert_array_equal(first.state.sensor_gain, second.state.sensor_gain)


def test_reset_options_last_one_episode():
    env = started("RelayKF-Tracking-v0")
    env.reset(options={"power_budget": 9, "covariance": [[2, 1], [1, 3]]})
    assert_array_equal(env.state.covariance, [[2, 1], [1, 3]])
    assert env.step(np.zeros(6))[4]["power"].sum() == pytest.approx(9)
    env.reset()
    assert_allclose(env.state.covariance, 0.1 * np.eye(2))
    assert env.state.power_budget == 4
    for options in ({"budget": 1}, {"power_budget": -1}, {"covariance": [[1, 2], [2, 1]]}):
        with pytest.raises(InputError, match=next(iter(options))):
            env.reset(options=options)


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_the_observation_is_a_function_of_the_state(env_id):
    env = started(env_id)
    observation = [env.step(env.action_space.sample())[0] for _ in range(3)][-1]
    assert_allclose(observe(env.scenario, env.state), observation, atol=1e-5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, functools.partial(gym.make_vec, num_envs=3)])
def test_a_copy_continues_identically(make, duplicate):
    env = make("RelayKF-Tracking-v0", bank={"capacity": 9, "refill": "exponential"})
    env.reset(seed=0)
    traces(env, 5)
    twin = duplicate(env)
    assert_array_equal(traces(twin), traces(env))


def test_the_one_line_registration_for_rllib():
    def creator(config):
        return gym.make("relay_gym:RelayKF-v0", **config)

    assert creator({"power_budget": 6}).unwrapped.scenario == Scenario.load("paper-one-relay", power_budget=6)
