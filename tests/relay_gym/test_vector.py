import functools
import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal

import relay_gym


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, tuple | list) or expected.dtype == object:
        for mine, theirs in zip(found, expected, strict=True):
            assert_same(mine, theirs)
    else:
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("autoreset", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("env_id", "mode"),
    [("RelayKF-v0", "configuration"), ("RelayKF-Bank-v0", "hybrid"), ("RelayKF-Tracking-v0", "flat")],
)
def test_it_is_gymnasiums_loop_over_single_environments(env_id, mode, autoreset):
    arguments = {"num_envs": 3, "horizon": 5, "action_mode": mode}
    native = gym.make_vec(env_id, autoreset_mode=autoreset, **arguments)
    loop = gym.make_vec(
        env_id, vectorization_mode="sync", vector_kwargs={"autoreset_mode": autoreset}, **arguments
    )
    assert native.action_space == loop.action_space and native.observation_space == loop.observation_space
    assert_same(native.reset(seed=7), loop.reset(seed=7))
    native.action_space.seed(0)
    for _ in range(12):
        action = native.action_space.sample()
        assert_same(native.step(action), loop.step(action))


@pytest.mark.parametrize("autoreset", ["next-step", "same-step"])
def test_reset_steps_enter_no_mean(autoreset):
    envs = gym.make_vec("RelayKF-v0", 3, horizon=5, autoreset_mode=autoreset)
    envs.reset(seed=0)
    infos = [envs.step(np.zeros((3, 6)))[4] for _ in range(12)]
    counted = [info.get("final_info", info).get("trace") for info in infos]
    missing = [step for step, trace in enumerate(counted) if trace is None]
    assert missing == ([5, 11] if autoreset == "next-step" else [])


def test_results_are_not_overwritten_by_the_next_step():
    envs = gym.make_vec("RelayKF-v0", 2)
    envs.reset(seed=0)
    observation, reward, _, _, info = envs.step(np.zeros((2, 6)))
    kept = [part.copy() for part in (observation, reward, *info.values())]
    envs.step(np.eye(2, 6))
    assert_same([observation, reward, *info.values()], kept)


def test_each_copy_can_have_its_own_budget():
    envs = gym.make_vec("RelayKF-v0", 2)
    envs.reset(seed=0, options={"power_budget": [1, 8]})
    assert_allclose(envs.step(np.zeros((2, 6)))[4]["power"].sum(axis=1), [1, 8])


def rollout(envs, steps=40):
    envs.reset(seed=0)
    return np.array([envs.step(np.zeros(envs.action_space.shape))[1] for _ in range(steps)])


def test_the_number_of_threads_changes_nothing(monkeypatch):
    rewards = []
    for threads in "124":
        monkeypatch.setenv("RELAY_GYM_THREADS", threads)
        rewards.append(rollout(gym.make_vec("RelayKF-Tracking-v0", 5000, horizon=15)))
    assert_array_equal(rewards[0], rewards[1])
    assert_array_equal(rewards[0], rewards[2])
    monkeypatch.setenv("RELAY_GYM_THREADS", "many")
    with pytest.raises(relay_gym.InputError, match="RELAY_GYM_THREADS"):
        rollout(gym.make_vec("RelayKF-v0", 5000))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_do_not_break_a_forked_worker(monkeypatch):
    monkeypatch.setenv("RELAY_GYM_THREADS", "2")
    context, envs = multiprocessing.get_context("fork"), gym.make_vec("RelayKF-v0", 4096, reward="expected")
    expected, answers = rollout(envs, 3), context.Queue()
    worker = context.Process(target=lambda: answers.put(rollout(envs, 3)), daemon=True)
    worker.start()
    assert_array_equal(answers.get(timeout=60), expected)


def test_spawned_workers():
    expected = rollout(gym.make_vec("RelayKF-v0", 2))
    spawned = gym.vector.AsyncVectorEnv(
        [functools.partial(gym.make, "relay_gym:RelayKF-v0")] * 2, context="spawn"
    )
    assert_allclose(rollout(spawned), expected)
    spawned.close()
