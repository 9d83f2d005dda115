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


@pytest.fixture(autouse=True)
def brief_tuning(monkeypatch):
    """Commands give `tuned-rule` no options, and its full tuning takes half a minute."""
    monkeypatch.setattr("baselines.schedulers.tuned_rule.search.MILLISECONDS", 300)
