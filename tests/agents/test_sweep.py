import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from numpy.testing import assert_equal

from agents.runs.weights import Weights
from agents.studies.sweep import executors

HERE = Path(__file__).parent
SWEEP = "sweep", "--scenarios", "tracking", "-n", "16000"


def arrays(folder):
    return Weights.read(Path(folder, "agent.npz")).arrays


def test_a_local_sweep_keeps_what_finished_and_skips_it_next_time(cli, run_folder):
    words = *SWEEP, "--algos", "ppo", "dqn", "--budgets", 4, 8, "--seeds", 0, "--hyperparams", "n_epochs=5"
    assert "dqn has no hyperparameter 'n_epochs'" in cli(*words, code=1)
    finished = Path("runs/sweep/ppo-tracking-budget4-seed0")
    assert_equal(arrays(finished), arrays(run_folder))
    assert Path("runs/sweep/ppo-tracking-budget8-seed0/model.zip").is_file()
    written = (finished / "agent.npz").stat().st_mtime_ns
    assert "4 cells, 2 already finished" in cli(*words, code=1)
    assert (finished / "agent.npz").stat().st_mtime_ns == written
    assert "other settings" in cli(*words, "gamma=0.1", code=2)


@dataclass
class Brittle:
    """A cell that may take its process down."""

    name: str

    def train(self):
        return os._exit(1) if self.name == "dies" else {}


def test_a_dying_process_loses_no_other_cell():
    outcomes = {
        cell.name: outcome for cell, outcome in executors.locally(list(map(Brittle, ["a", "dies", "b"])), 2)
    }
    assert "died" in outcomes.pop("dies")
    assert outcomes == {"a": {}, "b": {}}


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
