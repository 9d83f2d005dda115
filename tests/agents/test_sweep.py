import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
from numpy.testing import assert_equal

from agents.runs.folder import Run
from agents.runs.weights import Weights
from agents.studies.sweep import cells, executors
from relay_gym import Scenario

HERE = Path(__file__).parent
SWEEP = "sweep", "--scenarios", "tracking", "-n", "16000"


def arrays(folder):
    return Weights.read(Path(folder, "agent.npz")).arrays


def test_a_local_sweep_keeps_what_finished_and_skips_it_next_time(cli, run_folder):
    words = *SWEEP, "--algos", "ppo", "dqn", "--budgets", 4, 8, "--seeds", 0, "--hyperparams", "n_epochs=5"
    errors = cli(*words, code=1)
    assert "dqn has no hyperparameter 'n_epochs'" in errors
    assert max(map(len, errors.splitlines())) <= 80
    finished = Path("runs/sweep/ppo-tracking-budget4-seed0")
    assert_equal(arrays(finished), arrays(run_folder))
    assert Path("runs/sweep/ppo-tracking-budget8-seed0/model.zip").is_file()
    written = (finished / "agent.npz").stat().st_mtime_ns
    assert "4 cells, 2 already finished" in cli(*words, "--jobs", 1, code=1)
    assert (finished / "agent.npz").stat().st_mtime_ns == written
    assert "other settings" in cli(*words, "gamma=0.1", code=2)


def test_a_released_cell_stays_finished_when_the_tuned_settings_change(tmp_path):
    stored = Run.open(HERE / "release-0.1.0" / "ppo")
    given = {"n_envs": 8, "n_steps": 8, "batch_size": 32, "net_arch": [8], "learning_rate": "lin_1e-2"}
    (cell,) = cells.grid(["ppo"], [(stored.scenario, None)], [0], 128, given)
    shutil.copytree(stored.folder, tmp_path / cell.name)
    assert cell.settings.hyperparams != stored.settings.hyperparams
    assert cell.is_finished(tmp_path)


@dataclass
class Brittle:
    """A cell that notes each try, and if it is named after a signal, sends that to its own process."""

    name: str
    tries: Path

    def train(self):
        with self.tries.open("a") as file:
            print(self.name, file=file)
        if self.name.startswith("SIG"):
            signal.raise_signal(getattr(signal, self.name))
        return {}


def test_a_dying_process_fails_its_own_cell_and_disturbs_no_other(tmp_path):
    names, tries = ["a", "SIGKILL", "b", "SIGTERM"], tmp_path / "tries"
    finished = executors.locally([Brittle(name, tries) for name in names], 2)
    outcomes = {cell.name: outcome for cell, outcome in finished}
    assert "died" in outcomes.pop("SIGKILL") and "died" in outcomes.pop("SIGTERM")
    assert outcomes == {"a": {}, "b": {}}
    assert sorted(tries.read_text().split()) == sorted(names)


class Endless:
    def train(self):
        print("training", flush=True)
        time.sleep(100)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_worker_ends_with_its_sweep_and_needs_no_other_program(tmp_path, number):
    code = f"""
import contextlib, signal, sys
from {__name__} import Endless, executors
sys.modules["psutil"] = None
signal.signal(signal.SIGINT, signal.default_int_handler)
with contextlib.suppress(KeyboardInterrupt):
    list(executors.locally([Endless()], 1))
"""
    bare = os.environ | {"PATH": "", "TMPDIR": str(tmp_path)}
    command = sys.executable, "-c", code
    with subprocess.Popen(command, cwd=HERE.parents[1], env=bare, stderr=subprocess.PIPE) as sweep:
        assert sweep.stderr.readline() == b"training\n"
        sweep.send_signal(number)
        assert sweep.communicate(timeout=60)[1] == b""  # the pipe ends only when the worker does
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_in_mid_training_is_that_cells_failure(monkeypatch, number):
    from agents.runs import training  # not above, or each worker of a Brittle cell would load torch

    measure = training.curve_point

    def signal_and_measure(*arguments):
        os.kill(os.getpid(), number)
        return measure(*arguments)

    monkeypatch.setattr(training, "curve_point", signal_and_measure)
    (cell,) = cells.grid(["ppo"], [(Scenario.load("paper-one-relay", horizon=5), None)], [0], None, {})
    assert cell.train() == "the worker process was told to stop"


def test_a_ray_sweep_survives_a_killed_worker_with_the_same_results(tmp_path, run_folder):
    private = sys.executable, HERE.parents[1] / "examples" / "private_ray.py"
    command = *private, sys.executable, HERE / "ray_cluster.py", *SWEEP, "--seeds", "0", "1"
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert "2 of 2 cells are finished" in done.stdout
    assert json.loads(done.stdout.splitlines()[-1])["killed"]
    assert_equal(arrays(tmp_path / "runs/sweep/ppo-tracking-budget4-seed0"), arrays(run_folder))


def test_a_malformed_ray_address_is_named(cli):
    assert "HOST:PORT" in cli("sweep", "--ray", "head", code=2)
