"""The first run and local search, beside release 6e5958a on this machine. Needs a git clone."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row

RELEASE = "6e5958a"
ROOT = Path(__file__).parents[1]
FIRST_STEP = "import gymnasium as g; e = g.make('{}'); e.reset(); e.step(e.action_space.sample())"
_LOCAL_SEARCH = """
import json, baselines, relay_gym
scenario = relay_gym.Scenario.load("{preset}", horizon=40)
policy = baselines.make("local-search", scenario)
relay_gym.evaluate(policy, scenario, episodes=1, warmup=0)
result = relay_gym.evaluate(policy, scenario, episodes=64, seed=1, warmup=10)
print(json.dumps([result.seconds_per_decision, result.episode_means.tolist()]))
"""


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


@functools.cache
def _sources() -> dict[str, Path]:
    """The release, unpacked, and this checkout."""
    folder = Path(_scratch().name, "release")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return {"release": folder, "now": ROOT}


def _python(side: str, words: list[str], cache: str, **environment: str) -> tuple[float, str]:
    """The wall time and the output of one side's code, with the compile cache of this name."""
    source, scratch = _sources()[side], _scratch().name
    environment |= {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(Path(scratch, f"{side}-{cache}"))}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *words],
        cwd=source,
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - start, done.stdout


def first_step() -> Iterator[Row]:
    code = FIRST_STEP.format("relay_gym:RelayKF-v0")
    before, now = (_python(side, ["-c", code], cache="step")[0] for side in _sources())
    measured = f"{before / now:.1f}x ({now:.1f} s for {before:.1f} s)"
    yield Row("first step on an empty cache", measured, "4x", before / now >= 4)


def first_training() -> Iterator[Row]:
    """The two agents meet the same episodes. "No worse" allows for the interval of the release's gap."""
    times, gaps = {}, {}
    for side in _sources():
        run = Path(_scratch().name, f"{side}-run")
        times[side] = _python(side, ["train.py", "--out", str(run)], cache="training")[0]
        rows = json.loads((run / "comparison.json").read_text(encoding="utf-8"))["policies"]
        gaps[side] = next(row["gap_to_best"] for row in rows if row["kind"] != "scheduler")
    ratio = times["release"] / times["now"]
    yield Row(
        "`python train.py` on an empty cache",
        f"{ratio:.2f}x ({times['now']:.0f} s for {times['release']:.0f} s); "
        f"the agent {gaps['now']['mean']:+.2%} above `joint`, for {gaps['release']['mean']:+.2%}",
        "1.6x, the agent no worse",
        ratio >= 1.6 and gaps["now"]["mean"] <= gaps["release"]["interval"][1],
    )


def local_search() -> Iterator[Row]:
    """On one thread. "No worse" allows for the interval of the paired difference."""
    for preset in ("mesh", "large"):
        words = ["-c", _LOCAL_SEARCH.format(preset=preset)]
        (before, old), (now, new) = (
            json.loads(_python(side, words, cache="training", RELAY_GYM_THREADS="1")[1])
            for side in _sources()
        )
        change = (np.array(new) - old) / np.mean(old)
        half = 2 * change.std(ddof=1) / np.sqrt(len(change))
        yield Row(
            f"`local-search` on `{preset}`",
            f"{before / now:.1f}x ({now * 1e3:.2f} ms); the mean {change.mean():+.2%} ± {100 * half:.2f}",
            "3x, the mean no worse",
            before / now >= 3 and change.mean() <= half,
        )


BENCHMARKS = (first_step, first_training, local_search)
