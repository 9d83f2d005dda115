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
    if expected is None:
        assert found is None
    elif isinstance(expected, tuple | list) or np.asarray(expected).dtype == object:
        for mine, theirs in zip(found, expected, strict=True):
            assert_same(mine, theirs)
    else:
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def random_call(rng, envs, finished):
    """A function that makes one call on a vector environment, with fresh arguments as some are consumed."""
    seed, kind = int(rng.integers(1000)), rng.random()
    if finished is None:
        return lambda envs: envs.reset(seed=seed)
    must_reset = finished.any() and envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED
    if must_reset or kind < 0.15:
        seeds = [None, seed, [seed, None, 0]][rng.integers(3)]
        options = [{}, {"power_budget": 0.5}, {"covariance": 3.0}][rng.integers(3)]
        mask = (rng.random(3) < 0.3) | (np.arange(3) == rng.integers(3))
        masked = {"reset_mask": mask} if rng.random() < 0.7 else {}
        return lambda envs: envs.reset(seed=seeds, options=options | masked)
    if kind < 0.19:
        return lambda envs: envs.set_attr("np_random", [np.random.default_rng(seed + i) for i in range(3)])
    if kind < 0.25:
        return lambda envs: [
            envs.get_attr("np_random_seed"),
            [generator.random() for generator in envs.get_attr("np_random")],
            [state.covariance for state in envs.get_attr("state")],
        ]
    action = envs.action_space.sample()
    return lambda envs: envs.step(action)


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize(
    ("seed", "env_id", "arguments"),
    [
        (0, "RelayKF-v0", {"action_mode": "configuration", "horizon": 5}),
        (1, "RelayKF-Bank-v0", {"action_mode": "hybrid", "max_episode_steps": 4, "reward": "expected"}),
        (2, "RelayKF-Tracking-v0", {"horizon": 3}),
        (3, "RelayKF-TwoRelay-v0", {"horizon": 1, "reward": "log"}),
    ],
)
def test_it_is_gymnasiums_loop_over_single_environments_call_for_call(seed, env_id, arguments, autoreset):
    native = gym.make_vec(env_id, 3, autoreset_mode=autoreset, **arguments)
    loop = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": autoreset}, **arguments)
    assert native.action_space == loop.action_space and native.observation_space == loop.observation_space
    native.action_space.seed(seed)
    rng, finished = np.random.default_rng(seed), None
    for _ in range(150):
        call = random_call(rng, native, finished)
        assert_same(call(native), call(loop))
        finished = native.simulator.steps >= native.episode_steps


def test_without_autoreset_a_finished_copy_must_be_reset():
    envs = gym.make_vec("RelayKF-v0", 2, horizon=1, autoreset_mode="disabled")
    envs.reset(seed=0)
    envs.step(np.zeros((2, 6)))
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(np.zeros((2, 6)))


@pytest.mark.parametrize(
    "arguments",
    [
        {"seed": [1]},
        {"seed": [1, -2]},
        {"seed": 1, "options": {"power_budget": -1}},
        *({"seed": 1, "options": {"reset_mask": mask}} for mask in ([True], [1, 0], [False, False])),
    ],
)
def test_a_bad_reset_changes_nothing(arguments):
    envs, twin = (gym.make_vec("RelayKF-v0", 2) for _ in range(2))
    envs.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(relay_gym.InputError):
        envs.reset(**arguments)
    assert_same(envs.step(np.zeros((2, 6))), twin.step(np.zeros((2, 6))))


def test_a_copy_cannot_step_alone():
    with pytest.raises(relay_gym.UnsupportedError, match="SyncVectorEnv"):
        gym.make_vec("RelayKF-v0", 2).call("step", np.zeros(6))


@pytest.mark.parametrize("count", [10**10, 10**30])
def test_an_absurd_number_of_copies_is_refused_with_the_limit(count):
    with pytest.raises(relay_gym.InputError, match=r"the limit is \d"):
        gym.make_vec("RelayKF-v0", count)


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


def arrays_in(value):
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield value
    elif isinstance(value, dict | tuple | np.ndarray):
        for item in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(item)


@pytest.mark.parametrize(("count", "mode"), [(3, "next-step"), (3, "same-step"), (1030, "next-step")])
def test_all_arrays_are_row_major(count, mode):
    envs = gym.make_vec("RelayKF-TwoRelay-v0", count, horizon=2, autoreset_mode=mode)
    given, action = [envs.reset(seed=0)], envs.action_space.sample()
    given.append(step := envs.step(action))
    assert_array_equal(step[0], envs.simulator.observation)
    assert_array_equal(step[4]["power"], envs.simulator.info["power"])
    given.append(envs.reset(options={"reset_mask": np.arange(count) == 0}))
    given += [envs.step(action) for _ in range(3)]
    decision = envs.decode(action)
    given += [vars(envs.state), vars(decision), envs.encode(decision)]
    assert all(array.flags.c_contiguous for array in arrays_in(tuple(given)))
