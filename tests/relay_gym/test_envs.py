import copy
import dataclasses
import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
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
    strided, swapped = np.repeat(clean, 2)[::2], clean.astype(">f4")
    for form in (clean.tolist(), clean.astype(float), strided, swapped, outside, np.float32(outside)):
        assert data_equivalence(started().step(form), started().step(clean), exact=True)
    for form in (2, np.int64(2), np.array(2), [2], 2.0):
        assert started(action_mode="configuration").step(form)[4]["configuration"] == [0b11]


@pytest.mark.parametrize(
    ("mode", "action", "message"),
    [
        ("flat", [0, 0, np.nan, 0, 0, 0], r"NaN at index \[2\]"),
        ("flat", np.float32([0, 0, np.nan, 0, 0, 0]), r"NaN at index \[2\]"),
        ("flat", np.zeros((2, 3), np.float32), r"shape \(2, 3\).*\(6,\)"),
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


def episode_length(env, most=600):
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    return next((step for step in range(1, most) if np.any(env.step(action)[3])), None)


MAKERS = {
    "single": gym.make,
    "native": functools.partial(gym.make_vec, num_envs=2),
    "sync": functools.partial(gym.make_vec, vectorization_mode="sync"),
}


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize(
    ("arguments", "steps"),
    [
        ({}, 200),
        ({"max_episode_steps": 500}, 500),
        ({"max_episode_steps": 9}, 9),
        ({"max_episode_steps": -1}, None),
        ({"horizon": 300}, 300),
        ({"scenario": scalar(horizon=250)}, 250),
        ({"scenario": scalar(horizon=7), "max_episode_steps": 12}, 12),
        ({"horizon": 7, "max_episode_steps": 12}, 7),
        ({"horizon": 12, "max_episode_steps": 7}, 7),
    ],
)
def test_the_length_of_an_episode(maker, arguments, steps):
    assert episode_length(MAKERS[maker]("RelayKF-v0", **arguments)) == steps


def test_a_limit_holds_in_a_spec_and_in_an_id_of_ones_own(monkeypatch):
    spec = gym.make("RelayKF-v0", max_episode_steps=230).spec
    assert episode_length(gym.make(spec)) == episode_length(gym.make_vec(spec)) == 230
    monkeypatch.setitem(gym.registry, "Mine-v0", dataclasses.replace(spec, id="Mine-v0"))
    assert episode_length(gym.make("Mine-v0")) == episode_length(gym.make_vec("Mine-v0")) == 230


@pytest.mark.parametrize("maker", MAKERS)
def test_a_spec_keeps_that_there_is_no_limit(maker):
    keys = {"scenario": scalar(horizon=5), "max_episode_steps": -1}
    for spec in (gym.make("RelayKF-v0", **keys).spec, gym.make_vec("RelayKF-v0", **keys).envs[0].spec):
        for each in (spec, EnvSpec.from_json(spec.to_json()), gym.make(spec).spec):
            assert episode_length(MAKERS[maker](each), most=20) is None
        assert episode_length(MAKERS[maker](gym.make(spec, max_episode_steps=9).spec)) == 9


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_that_holds_objects_goes_through_json(make, tmp_path):
    np.save(tmp_path / "gains.npy", np.random.default_rng(0).exponential(size=(30, 1)))
    replay = {"fading": "replay", "file": tmp_path / "gains.npy", "split": 0.5}
    for keys in (
        {"scenario": Scenario.load("battery", power_budget=2)},
        {"scenario": scalar(channel=replay).for_testing()},
        {"scenario": scalar(), "channel": replay, "process": {"A": np.eye(1) / 2}, "horizon": np.int64(7)},
    ):
        env = make("RelayKF-v0", **keys)
        assert env.spec.kwargs["scenario"] == keys["scenario"]
        assert make(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == env.unwrapped.scenario


@pytest.mark.parametrize("maker", MAKERS)
def test_an_unknown_keyword_gets_pythons_usual_error(maker):
    """TorchRL offers `frameskip`, and tries again without it if a TypeError has these words."""
    for env_id in ("Pendulum-v1", "RelayKF-v0"):
        with pytest.raises(TypeError, match=r"__init__\(\) got an unexpected keyword argument 'frameskip'"):
            MAKERS[maker](env_id, frameskip=1)
    with pytest.raises(InputError, match="unknown key 'horizn'; did you mean 'horizon'"):
        MAKERS[maker]("RelayKF-v0", horizn=1)


@pytest.mark.parametrize("maker", MAKERS)
def test_a_spec_takes_a_longer_horizon(maker):
    env = gym.make("RelayKF-v0")
    assert episode_length(MAKERS[maker](env.spec, horizon=500)) == 500
    assert episode_length(MAKERS[maker](env.spec)) == env.spec.max_episode_steps == 200


@pytest.mark.parametrize("arguments", [{}, {"horizon": 320}, {"max_episode_steps": 320}])
def test_time_aware_observations_as_on_pendulum(arguments):
    def times(env):
        aware = gym.wrappers.TimeAwareObservation(env, normalize_time=True)
        aware.reset(seed=0)
        steps = [aware.step(np.zeros(env.action_space.shape)) for _ in range(env.spec.max_episode_steps)]
        return [(observation[-1], truncated) for observation, _, _, truncated, _ in steps]

    pendulum = gym.make("Pendulum-v1", max_episode_steps=320 if arguments else None)
    assert times(gym.make("RelayKF-v0", **arguments)) == times(pendulum)


def test_without_a_limit_there_is_no_wrapper_to_hide_the_environment():
    env = gym.make("RelayKF-v0", horizon=300)
    assert env is env.unwrapped


@pytest.mark.parametrize("maker", ["single", "native"])
@pytest.mark.parametrize("reset", [False, True])
def test_an_assigned_generator_decides_what_follows(maker, reset):
    def following(first_seed, generator_seed):
        env = MAKERS[maker]("RelayKF-v0")
        env.reset(seed=first_seed)
        env.np_random = np.random.default_rng(generator_seed)
        observation = env.reset()[0] if reset else env.step(np.zeros(env.action_space.shape))[0]
        return observation[..., 1:].tolist()  # the fades

    assert following(0, 5) == following(1, 5) != following(0, 6)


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
