import gc
import os
from pathlib import Path

import pytest

# Processes that the tests start use this checkout, and leave the other cores to the other tests.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# With PyTorch and Numba loaded, a full collection takes long.
gc.set_threshold(20_000)


@pytest.fixture
def no_tail_check(monkeypatch):
    """For tests that read no interval. To judge its tail, a short evaluation plays 40 episodes or more."""
    monkeypatch.setattr("relay_gym.evaluation._MOST_OTHER_SECONDS", 0)


@pytest.fixture
def short_episodes(monkeypatch):
    """For tests of what is done with results: every evaluation counts at most 12 steps, after 4."""
    from relay_gym import evaluation  # not above, as NumPy must find the settings of threads

    counting = evaluation._counting
    monkeypatch.setattr(evaluation, "_counting", lambda scenario, steps: counting(scenario, min(steps, 12)))
    monkeypatch.setattr(evaluation, "choose_start", lambda *_: evaluation.Start(4))


@pytest.fixture(autouse=True)
def brief_tuning(monkeypatch):
    """Commands give `tuned-rule` no options, and its full tuning takes half a minute."""
    monkeypatch.setattr("baselines.schedulers.tuned_rule.search.MILLISECONDS", 300)
