"""Stable-Baselines3 as its own users would bring it."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import agents
from relay_gym import Decision, InputError, State

make = functools.partial(gym.make, "relay_gym:RelayKF-v0", horizon=5)


@pytest.mark.parametrize("name", ["", "-Battery", "-Fleet", "-Solar"])
def test_its_checker_has_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(f"RelayKF{name}-v0"))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (sb3.PPO, {"n_steps": 64}),
        (sb3.A2C, {}),
        (sb3.SAC, {"buffer_size": 200}),
        (sb3.TD3, {"buffer_size": 200}),
    ],
)
def test_it_trains_with_no_wrapper(kind, arguments):
    model = kind("MlpPolicy", gym.make("RelayKF-v0"), seed=0, **arguments)
    before = model.policy.parameters_to_vector()
    after = model.learn(110).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "arguments"), [(sb3.A2C, {}), (sb3.SAC, {"buffer_size": 50})])
def test_statistics_of_another_run_are_not_used_unsaid(kind, arguments, tmp_path):
    def train(seed):
        env = VecNormalize(DummyVecEnv([make]))
        saver = CheckpointCallback(10, tmp_path / str(seed), save_vecnormalize=True)
        return kind("MlpPolicy", env, seed=seed, **arguments).learn(20, saver), env

    (mine, my_env), (_, other_env) = train(0), train(1)
    for steps in (10, 20):
        agents.load_sb3_model(tmp_path / f"0/rl_model_{steps}_steps.zip")
    mine.save(path := tmp_path / "mine.zip")
    my_env.save(shared := tmp_path / "vecnormalize.pkl")
    agents.load_sb3_model(path)
    other_env.save(shared)
    with pytest.warns(UserWarning, match="were not saved with it"):
        agents.load_sb3_model(path)

    kind.load(path, make()).save(again := tmp_path / "again.zip")
    with pytest.warns(UserWarning, match="cannot confirm" if kind is sb3.A2C else "were not saved with it"):
        agents.load_sb3_model(again)
    shared.unlink()
    with pytest.raises((InputError, UserWarning), match="VecNormalize"):
        agents.load_sb3_model(again)
    my_env.save(tmp_path / "again_vecnormalize.pkl")
    agents.load_sb3_model(again)


@pytest.mark.filterwarnings("error")
def test_a_plain_model_that_was_saved_again_takes_no_statistics(tmp_path):
    sb3.A2C("MlpPolicy", make(), seed=0).learn(5).save(path := tmp_path / "mine.zip")
    state = State([[2.0]], [0.3, 1.5], [2.0], [[4.0, 0.8]])
    expected = agents.load_sb3_model(path).decide(state).power
    sb3.A2C.load(path, make()).save(path)
    other = VecNormalize(DummyVecEnv([make]))
    other.reset()
    other.save(tmp_path / "vecnormalize.pkl")
    assert_allclose(agents.load_sb3_model(path).decide(state).power, expected)


def random_call(rng, action_space):
    """A function that makes a call or two on a VecEnv of three copies."""
    seed, index, kind = int(rng.integers(1000)), int(rng.integers(3)), rng.integers(30)
    choices = [{}, {"power_budget": 0.5}, {"covariance": 3}, {"covariance": [[2]], "power_budget": 0.7}]
    options = [choices[choice] for choice in rng.integers(4, size=3)]
    actions = np.array([action_space.sample() for _ in range(3)])
    calls = [
        lambda env: env.reset(),
        lambda env: env.seed(seed),
        lambda env: (env.set_options(options), env.reset()),
        lambda env: env.set_options(options[0]),
        lambda env: env.env_method("reset", indices=index, seed=seed, options=options[0]),
        lambda env: env.env_method("reset", indices=[index]),
        lambda env: env.set_attr("np_random", np.random.default_rng(seed), index),
        lambda env: (env.set_attr("label", None), env.set_attr("label", seed, index), env.get_attr("label")),
        lambda env: [state.sensor_gain for state in env.get_attr("state", index)],
        lambda env: [each.power for each in env.env_method("decode", actions[0], indices=[2, index])],
        lambda env: env.env_method("encode", Decision([1], [0, 0, 0]), indices=index),
        lambda env: [env.env_method(f"get_{name}") for name in ("episode_lengths", "total_steps")],
        lambda env: (env.has_attr("num_envs"), env.env_is_wrapped(Monitor), env.get_attr("np_random_seed")),
        lambda env: [(spec.id, spec.max_episode_steps) for spec in env.get_attr("spec", index)],
    ]

    def step(env):
        *arrays, infos = env.step(actions)
        for info in infos:
            info.get("episode", {"t": 0}).pop("t")  # the wall time
        return (*arrays, infos)

    return calls[kind] if kind < len(calls) else step


@pytest.mark.parametrize(
    ("seed", "env_id", "arguments"),
    [
        (0, "RelayKF-v0", {"horizon": 3, "action_mode": "configuration"}),
        (1, "RelayKF-Bank-v0", {"max_episode_steps": 4, "reward": "expected"}),
    ],
)
def test_the_adapter_is_sb3s_loop_over_single_environments_call_for_call(seed, env_id, arguments):
    native = agents.SB3VecEnv(env_id, 3, **arguments)
    loop = make_vec_env(functools.partial(gym.make, env_id, **arguments), 3, seed)
    native.seed(seed), native.action_space.seed(seed)
    assert data_equivalence(native.reset(), loop.reset())
    rng = np.random.default_rng(seed)
    for _ in range(400):
        call = random_call(rng, native.action_space)
        found, expected = call(native), call(loop)
        assert data_equivalence(found, expected), (found, expected)


def test_sb3_logs_the_adapters_episodes():
    model = sb3.A2C("MlpPolicy", agents.SB3VecEnv(n_envs=2, horizon=5)).learn(20)
    assert [episode["l"] for episode in model.ep_info_buffer] == [5] * 4


def test_an_absurd_number_of_copies_is_refused_with_the_limit():
    with pytest.raises(InputError, match=r"n_envs.*the limit is \d"):
        agents.SB3VecEnv(n_envs=10**10)


def test_the_adapter_is_sb3s_loop_over_processes():
    native, loop = agents.SB3VecEnv(n_envs=2, horizon=5), SubprocVecEnv([make] * 2, start_method="spawn")
    native.seed(3), loop.seed(3)
    assert_allclose(native.reset(), loop.reset())
    for action in np.random.default_rng(0).uniform(-1, 1, (12, 2, 6)):
        (*mine, my_infos), (*theirs, their_infos) = native.step(action), loop.step(action)
        for found, expected in zip(mine, theirs, strict=True):
            assert_allclose(found, expected, rtol=1e-6)
        for found, expected in zip(my_infos, their_infos, strict=True):
            for key, value in expected.items():
                assert_allclose(found.get(key, False), value, rtol=1e-6)
    loop.close()
