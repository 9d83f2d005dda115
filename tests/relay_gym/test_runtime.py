"""Compiling, threads, and the simulator's methods and hooks."""

import os
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from relay_gym import Decision, InputError, Scenario
from relay_gym.runtime import threads
from relay_gym.runtime.draws import streams
from relay_gym.simulator import Simulator
from relay_gym.spaces.observation import fade_feature, fade_root, observe

KERNELS = """
import os, signal
import numba
from relay_gym.runtime.jit import entry

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored

def helper(x): ...

@numba.extending.overload(helper)
def _(x):
    class Callback:  # like LLVM's callbacks, a finaliser loses any exception raised in it
        def __del__(self):
            if os.environ.get("INTERRUPT"):
                signal.raise_signal(signal.SIGINT)
    Callback()
    return lambda x: x + OFFSET

OFFSET = 1

@entry
def add(x):
    return helper(x)
"""


def run(code, folder, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )


def test_compiling_says_so_once_stops_at_ctrl_c_and_never_serves_stale_code(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/__init__.py").write_text(KERNELS)
    code = "import mine; print(mine.add(1), mine.add(1.0))"
    stopped = run(code, tmp_path, INTERRUPT="1")
    assert not stopped.stdout and stopped.stderr.splitlines()[-1] == "KeyboardInterrupt"
    cold, warm = run(code, tmp_path), run(code, tmp_path)
    assert cold.stdout == warm.stdout == "2 2.0\n"
    assert len(cold.stderr.splitlines()) == 1 and "compiling" in cold.stderr and not warm.stderr
    (tmp_path / "mine/other.py").write_text("import relay_gym.runtime.jit")
    assert "compiling" in run(code, tmp_path).stderr


def test_without_compiling_the_command_line_names_the_cause(tmp_path):
    code = "import sys, agents.cli; sys.exit(agents.cli.main(['compare']))"
    done = run(code, tmp_path, NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2 and "NUMBA_DISABLE_JIT" in done.stderr and "Traceback" not in done.stderr


def test_threads_cover_a_range_once_and_pass_errors_on(monkeypatch):
    monkeypatch.setenv("RELAY_GYM_THREADS", "3")
    parts = []
    threads.in_parallel(lambda start, stop: parts.append((start, stop)), 100, grain=16)
    assert sorted(parts) == [(0, 32), (32, 64), (64, 100)]
    parts.clear()
    threads.in_parallel(lambda start, stop: parts.append((start, stop)), 96, grain=16, lead=9)
    assert sorted(parts) == [(0, 38), (38, 67), (67, 96)]
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda start, stop: 1 / (100 - stop), 100, grain=16)


def test_threads_keep_to_a_limit_on_the_cores(tmp_path):
    code = "from relay_gym.runtime.threads import thread_count; print(thread_count())"
    assert run(code, tmp_path, RELAY_GYM_THREADS="", LOKY_MAX_CPU_COUNT="1").stdout == "1\n"


def started(preset, count):
    simulator = Simulator(Scenario.load(preset), count, "flat")
    simulator.seed(streams(0, count))
    simulator.restart()
    return simulator


def act(simulator, steps=3):
    for _ in range(steps):
        simulator.step(np.zeros((simulator.count, simulator.codec.size)), (simulator.count,))
    return simulator.observation.copy()


def test_a_large_batch_is_the_same_on_any_number_of_threads(monkeypatch):
    results = []
    for count in "13":
        monkeypatch.setenv("RELAY_GYM_THREADS", count)
        results.append(act(started("large", 1100)))
    assert_array_equal(*results)


def test_a_simulator_whose_arrays_come_back_read_only_goes_on(tmp_path):
    simulator = started("tracking", 2000)
    act(simulator)
    joblib.dump(simulator, tmp_path / "simulator")
    copies = joblib.load(tmp_path / "simulator", mmap_mode="r"), pickle.loads(pickle.dumps(simulator))
    expected = act(simulator)
    for copy in copies:
        assert_array_equal(act(copy), expected)
        copy.restart()


@pytest.mark.parametrize("scheme", ["coded", "retransmit"])
def test_some_copies_restart_as_if_they_were_alone(scheme):
    some, none, every = (started("tracking", 5) for _ in range(3))
    which, decision = np.array([True, False, True, True, False]), Decision([0], [1, 1, 0], scheme)
    for simulator, mask in ((some, which), (none, np.zeros(5, bool)), (every, None)):
        simulator.step(decision, ())
        simulator.restart(mask)
        simulator.step(decision, ())
    assert_array_equal(some.observation, np.where(which[:, None], every.observation, none.observation))
    assert some.steps.tolist() == [1, 2, 1, 1, 2]


def test_placed_copies_are_observed_where_they_are():
    simulator = started("bank", 2)
    simulator.place(covariance=[[[3.0]], [[5.0]]], level=[[0.5], [7.0]])
    state = simulator.state()
    assert state.covariance.ravel().tolist() == [3, 5] and state.bank_level.tolist() == [0.5, 7]
    assert_array_equal(simulator.observation, observe(simulator.scenario, state))
    assert simulator.observation[:, 1] == pytest.approx(fade_feature(state.sensor_gain[:, 0]), abs=1e-5)
    assert fade_root(fade_feature(16.0)) == pytest.approx(2)


def test_a_copy_with_hooks_goes_on_through_a_reset_and_reports_its_decisions():
    source, follower, decisions, resets = started("bank", 3), started("bank", 1), [], []
    act(source)
    follower.copy_from(source, 2)
    follower.after_step, follower.instead_of_reset = decisions.append, resets.append
    follower.configure({"power_budget": 1}), follower.seed(streams(9, 1)), follower.restart()
    assert_array_equal(act(follower)[0], act(source)[2])
    assert resets == [{"power_budget": 1}] and len(decisions) == 3
    assert_array_equal(decisions[-1].power[0], source.info["power"][2])


def test_too_many_copies_are_refused_with_the_limit():
    with pytest.raises(InputError, match="the limit is"):
        Simulator(Scenario.load("paper-one-relay"), 10**12)
