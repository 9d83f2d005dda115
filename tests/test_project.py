"""The layers, the installation, and the code in the README, the docs and the examples."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import agents
import baselines
import relay_gym
from relay_gym.scenario import Scenario, sections

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python(code, **arguments):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **arguments).strip()


def test_relay_gym_runs_beside_strangers_called_agents_and_baselines(tmp_path):
    for name in ("agents", "baselines", "torch"):
        (tmp_path / f"{name}.py").write_text("raise RuntimeError")
    code = (
        "import gymnasium; e = gymnasium.make('relay_gym:RelayKF-v0'); e.reset(); print(e.step([0] * 6)[3])"
    )
    assert python(code, cwd=tmp_path) == "False"


def test_commands_that_train_nothing_import_no_torch():
    code = """
import importlib, sys
from agents.cli import COMMANDS, main
main("compare --env RelayKF-Tracking-v0 --policies always-xor --episodes 2".split())
studies = "paper.figures", "paper.claims", "sweep.executors"
for name in [*(f"studies.{name}" for name in studies), *(f"cli.{name}" for name in COMMANDS)]:
    importlib.import_module(f"agents.{name}".replace("-", "_"))
print("torch" in sys.modules)
"""
    assert python(code).endswith("False")


def test_the_light_install_lacks_just_the_learning_libraries():
    whole = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    light = (ROOT / "requirements-light.txt").read_text(encoding="utf-8").splitlines()[1:]
    assert [each.split(">")[0] for each in sorted({*whole} ^ {*light})] == [
        "stable-baselines3",
        "tensorboard",
        "torch",
    ]


def test_it_runs_uncached_with_nowhere_to_write(tmp_path):
    # A file in the place of each cache folder stops even a user whom permissions would not.
    package = shutil.copytree(
        ROOT / "relay_gym", tmp_path / "relay_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *package.rglob("*/")]:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "__pycache__"))
    code = "from relay_gym.model.spending.limits import *; print(shared(*map(np.ones, [(1, 2), 1, (1, 2)])))"
    before = set(tmp_path.rglob("*"))
    assert python(code, cwd=tmp_path, env=os.environ | blocked) == "[[0.5 0.5]]"
    assert set(tmp_path.rglob("*")) == before


def test_the_readmes_code_runs():
    blocks, names = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S), {}
    exec("\n".join(blocks), names)
    assert names["result"].interval[0] < 1.54 < names["result"].interval[1]


@pytest.mark.parametrize(("example", "low", "high"), [("plain_sb3", 1.5, 2.5), ("vector_wrappers", 1.8, 2.1)])
def test_the_light_examples(example, low, high, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [example, "4000"])
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"))
    assert low < float(re.search(r"Tr P (\S+)", capsys.readouterr().out)[1]) < high


@pytest.mark.filterwarnings("ignore:.*is set to None")  # Minari asks for an author and a link
def test_a_minari_dataset_replays_in_the_environment_that_it_recovers(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["offline_dataset", "2"])
    names = runpy.run_path(ROOT / "examples" / "offline_dataset.py")
    env, episode = names["recovered"], names["dataset"][1]
    assert (env.reset(seed=1)[0] == episode.observations[0]).all()
    for step, action in enumerate(episode.actions, 1):
        observation, reward, _, truncated, info = env.step(action)
        assert (observation == episode.observations[step]).all() and reward == episode.rewards[step - 1]
        assert all(np.array_equal(value, episode.infos[key][step]) for key, value in info.items())
    assert truncated and step == 200 and 1.45 < names["cost"] < 1.65


def test_the_docs_name_every_export_key_and_scheduler():
    tables = sections.Section.__subclasses__()
    wanted = {
        "api.md": [
            name for module in (relay_gym, baselines, baselines.analysis, agents) for name in module.__all__
        ],
        "scenarios.md": [key for table in (Scenario, *tables) for key in table.model_fields],
        "schedulers.md": baselines.names(),
    }
    for page, names in wanted.items():
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert [name for name in names if not re.search(rf"[`.\[]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_table_of_what_works_with_what_is_current():
    script = ROOT / "docs" / "compatibility.py"
    assert runpy.run_path(script)["page"]() == script.with_suffix(".md").read_text(encoding="utf-8")
