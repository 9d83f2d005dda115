"""Run folders: moved, damaged, interrupted, killed and resumed."""

import contextlib
import json
import os
import pickle
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_equal
from stable_baselines3 import PPO, SAC

import agents
from agents.runs import training
from agents.runs.folder import Run
from agents.runs.storage import locked
from agents.runs.weights import Weights
from relay_gym import InputError, Scenario, State
from relay_gym.runtime import progress, writing

TRAIN = Path(__file__).parents[2] / "train.py"
TINY = {"n_timesteps": 16, "hyperparams": {"n_envs": 4, "n_steps": 2, "batch_size": 8}}
STATE = {
    "covariance": [[1, 0.2], [0.2, 0.5]],
    "sensor_gain": [0.3, 1.5],
    "relay_gain": [2],
    "listen_gain": [[4, 1]],
}


@pytest.fixture
def copy(run_folder, tmp_path):
    return shutil.copytree(run_folder, tmp_path / "moved")


def steps(folder):
    return Weights.read(folder / "agent.npz").steps


def test_a_moved_agent_acts_identically_in_a_new_process(run_folder, copy):
    (copy / "model.zip").unlink()  # acting needs no pickle
    decision = f"agents.load('moved').decide(relay_gym.State(**{STATE}))"
    code = f"import agents, relay_gym; print({decision}.power.tolist())"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=copy.parent)
    assert json.loads(output) == agents.load(run_folder).decide(State(**STATE)).power.tolist()


def test_a_run_of_format_version_1_opens():
    folder = Path(__file__).with_name("format-1")
    assert_allclose(agents.load(folder).decide(State(**STATE)).power, [1.4535, 1.307, 1.2395], atol=1e-4)
    assert [point["steps"] for point in Run.open(folder).progress()] == [0, 8192, 16384]


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("name", ["run.json", "scenario.toml", "agent.npz", "model.zip"])
def test_a_missing_or_cut_file_is_named(copy, name, cut):
    content = (copy / name).read_bytes()
    (copy / name).write_bytes(content[: len(content) * 3 // 4]) if cut else (copy / name).unlink()
    with pytest.raises(InputError, match=name):
        agents.resume(copy) if name == "model.zip" else agents.load(copy)


@pytest.mark.parametrize("member", ["log_std.npy", "description.json.npy"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"NUMPY", b"DUMPY"),
        (b"NUMPY\x01", b"NUMPY\x09"),
        (b"{'descr'", b"{{descr'"),
        (b"), }", b"(, ("),
        (b"'descr': '", b"'descr':'>"),
        (b"'shape': (", b"'shape':(1"),
        (b",), }" + b" " * 13, b"0" * 13 + b",), }"),
        (b"'shape'", b"['hap']"),
    ],
)
def test_a_damaged_npy_header_is_named(copy, member, old, new):
    with zipfile.ZipFile(copy / "agent.npz") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    with zipfile.ZipFile(copy / "agent.npz", "w") as archive:
        for name, content in (members | {member: members[member].replace(old, new, 1)}).items():
            archive.writestr(name, content)
    with pytest.raises(InputError, match=r"agent\.npz is.* damaged"):
        agents.load(copy)


def test_a_valid_header_of_another_shape_is_named(copy):
    weights = Weights.read(copy / "agent.npz")
    weights.arrays["log_std"] = weights.arrays["log_std"].reshape(2, 3)
    weights.save(copy / "agent.npz")
    with pytest.raises(InputError, match=r"agent\.npz is damaged.*'log_std'"):
        agents.load(copy)


def test_a_newer_format_asks_for_an_upgrade(copy):
    (copy / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        agents.load(copy)


def test_a_scenario_of_another_shape_is_named_beside_the_agents(run_folder):
    with pytest.raises(InputError, match=r"'tracking' \(states 2.*'bank' \(states 1"):
        agents.load(run_folder, "bank")


def test_a_run_is_never_overwritten(run_folder):
    with pytest.raises(InputError, match="never overwritten"):
        agents.train(n_timesteps=1, out=run_folder)


def test_after_a_kill_at_any_write_the_run_starts_again_or_resumes(tmp_path, monkeypatch):
    scenario, left_behind, fsync = Scenario.load("paper-one-relay", horizon=5), [], os.fsync

    def keep_what_a_kill_would_leave(descriptor):
        left_behind.append(shutil.copytree(tmp_path / "whole", tmp_path / str(len(left_behind))))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", keep_what_a_kill_would_leave)
        agents.train("ppo", scenario, out=tmp_path / "whole", **TINY)
    assert [(folder / "run.json").exists() for folder in left_behind[:3]] == [False, False, True]
    for folder in left_behind[:5]:
        if (folder / "run.json").exists():
            agents.resume(folder)
        else:
            agents.train("ppo", scenario, out=folder, **TINY)
        assert steps(folder) == 16 and not list(folder.glob(".*"))


def test_a_scenario_file_of_ones_own_is_no_false_start(tmp_path):
    (tmp_path / "scenario.toml").write_text("# mine")
    with pytest.raises(InputError, match="never overwritten"):
        agents.train(out=tmp_path, **TINY)


class Tally:
    """A display that adds up how far each task got."""

    def __init__(self):
        self.tasks = {}

    @contextlib.contextmanager
    def task(self, description, total):
        amounts = []
        yield amounts.append
        self.tasks[description] = sum(amounts), total


@pytest.mark.parametrize("already_shown", [False, True])
def test_progress_goes_to_one_display(tmp_path, monkeypatch, capsys, already_shown):
    own, callers = Tally(), Tally()
    monkeypatch.setattr(training, "showing_progress", lambda: progress.shown_on(own))
    with progress.shown_on(callers) if already_shown else contextlib.nullcontext():
        agents.train("ppo", Scenario.load("paper-one-relay", horizon=5), out=tmp_path, progress=True, **TINY)
    used, unused = (callers, own) if already_shown else (own, callers)
    assert used.tasks["training ppo"] == (8, 16) and not unused.tasks
    assert "ppo: 16 steps, Tr P " in capsys.readouterr().err


def test_resuming_keeps_the_steps_the_optimiser_and_the_schedule(copy):
    def updates():
        return int(PPO.load(copy / "model.zip").policy.optimizer.state_dict()["state"][0]["step"])

    before, curve = updates(), Run.open(copy).progress()
    agents.resume(copy, n_timesteps=4 * 8192)
    assert (steps(copy), updates()) == (4 * 8192, 2 * before)
    assert Run.open(copy).progress()[: len(curve)] == curve
    assert PPO.load(copy / "model.zip")._current_progress_remaining == 0
    with pytest.raises(InputError, match="already taken 32768 steps"):
        agents.resume(copy, n_timesteps=100)


def test_resuming_keeps_the_replay_buffer(tmp_path):
    def stored():
        with zipfile.ZipFile(tmp_path / "model.zip") as archive:
            buffer = pickle.loads(archive.read("replay_buffer.pkl"))
        return buffer.observations[: buffer.pos]

    hyperparams = {"n_envs": 32, "learning_starts": 64, "buffer_size": 1000}
    agents.train("sac", n_timesteps=128, hyperparams=hyperparams, out=tmp_path)
    before = stored()
    agents.resume(tmp_path, n_timesteps=256)
    assert len(stored()) == 8 and np.array_equal(stored()[:4], before)
    assert SAC.load(tmp_path / "model.zip")._n_updates == 6


@pytest.mark.parametrize(("algo", "update"), [("ppo", 256), ("hybrid-ppo", 64), ("lookahead", 192)])
def test_ctrl_c_saves_and_the_run_goes_on(cli, monkeypatch, algo, update):
    points, measure = [], training.curve_point

    def interrupt_at_the_second_point(*arguments):
        points.append(measure(*arguments))
        if len(points) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return points[-1]

    monkeypatch.setattr(training, "curve_point", interrupt_at_the_second_point)
    words = "--algo", algo, "-n", 3 * update, "--hyperparams", "n_envs=8", "batch_size=64", "--out", "run"
    assert "--resume run" in cli(*words, code=130)
    assert steps(Path("run")) == update
    cli("--resume", "run", "--no-compare")
    assert [point["steps"] for point in Run.open("run").progress()] == [0, update, 2 * update, 3 * update]


def test_a_second_process_is_refused_and_a_kill_while_saving_leaves_the_last_checkpoint(copy):
    words = "--resume", copy, "-n", "1e9", "--checkpoint-seconds", "0"
    with subprocess.Popen([sys.executable, TRAIN, *words], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and steps(copy) <= 16384:
            time.sleep(0.05)
        try:
            with pytest.raises(InputError, match="in use by another process"):
                agents.resume(copy, n_timesteps=1)
            while process.poll() is None and not (copy / ".model.zip.partial").exists():
                time.sleep(0.0005)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    saved = PPO.load(copy / "model.zip").num_timesteps
    assert steps(agents.resume(copy, n_timesteps=saved + 1)) == saved + 8192 > 16384 + 8192


@contextlib.contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_the_last_checkpoint(cli, copy):
    before = {path.name: path.read_bytes() for path in copy.iterdir() if path.suffix in (".zip", ".npz")}
    with files_of_at_most(20_000):
        message = cli("--resume", copy, "-n", 30_000, code=1)
    assert "too large" in message and "model.zip" in message
    assert all((copy / name).read_bytes() == content for name, content in before.items())
    assert steps(agents.resume(copy)) == 4 * 8192


@pytest.mark.parametrize(("steps", "name"), [(500, "short"), (2, "long" * 600)], ids=["gains", "text"])
def test_a_full_disk_leaves_a_scenario_and_its_gains(tmp_path, steps, name):
    def replaying(gains, name):
        np.save(tmp_path / "log.npy", gains)
        channel = {"fading": "replay", "file": str(tmp_path / "log.npy")}
        return Scenario.load("paper-one-relay", name=name, channel=channel)

    old, new = replaying(np.ones((3, 5)), "old"), replaying(np.full((steps, 5), 2.0), name)
    old.save(tmp_path / "mine.toml")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with files_of_at_most(2000), pytest.raises(OSError, match="too large"):
        new.save(tmp_path / "mine.toml")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    new.save(tmp_path / "mine.toml")
    assert Scenario.load(tmp_path / "mine.toml") == new


def test_saving_follows_a_link_and_keeps_permissions(tmp_path):
    (real := tmp_path / "real.toml").touch(0o600)
    (link := tmp_path / "link.toml").symlink_to(real)
    Scenario.load("bank").save(link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert Scenario.load(real) == Scenario.load("bank")


def test_writers_of_one_file_take_turns(tmp_path):
    def write_and_read(number):
        writing.write_bytes(tmp_path / "file", bytes([number]) * 10_000 * number)
        found = (tmp_path / "file").read_bytes()
        return found == found[:1] * 10_000 * found[0]

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(write_and_read, range(1, 41)))
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize(
    "words",
    [
        "-n 1 --out",
        "sweep --out",
        "leaderboard --out",
        "leaderboard --update",
        "leaderboard --stored --out",
        "paper --out",
        "compare --policies no-relay --record",
    ],
)
def test_a_folder_has_one_writer(cli, tmp_path, words):
    with locked(tmp_path):
        assert "in use by another process" in cli(*words.split(), tmp_path, code=2)
    assert not os.listdir(tmp_path)


def test_loading_leaves_the_callers_generators_alone(run_folder):
    def states():
        return random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()

    before = states()
    agents.load_sb3_model(run_folder / "model.zip", "tracking")
    agents.load(run_folder)
    for algo in ("sac", "lookahead", "graph"):
        agents.pretrained(algo, "paper-one-relay")
    agents.pretrained("hybrid-ppo", "mesh")
    assert_equal(states(), before)
