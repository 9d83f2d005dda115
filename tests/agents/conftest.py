import pytest

import agents
from agents.cli import main


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    """The points of a whole learning curve take longer than most runs here."""
    monkeypatch.setattr("agents.runs.curve._WARMUP", 2)
    monkeypatch.setattr("agents.runs.curve._STEPS", 6)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its output or, for a non-zero `code`, its errors."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        found, captured = main(list(map(str, words))), capsys.readouterr()
        assert found == code, captured.err
        return captured.err if code else captured.out

    return run


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    """A briefly trained PPO run on the tracking preset. Tests that change it work on a copy."""
    return agents.train("ppo", "tracking", n_timesteps=16_000, out=tmp_path_factory.mktemp("run"))
