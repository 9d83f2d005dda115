"""Time and memory to load a large table of measured gains, and the reading of disturbed logs."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.disturbed_logs import disturbed_logs
from benchmarks.measure import Row

MEGABYTES = 90
LINKS = 5  # of `paper-one-relay`
# A process for each reader, so that its peak memory is its own, and so is the import of any library it needs.
_PROGRAM = """
import resource, sys, time
import numpy as np
from relay_gym import Scenario
path, start = sys.argv[1], time.process_time()
{}
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_OURS = "Scenario.load('paper-one-relay', channel={'fading': 'replay', 'file': path})"
_NUMPY = "np.loadtxt(path, delimiter=',')"


def _cost(statement: str, path: Path) -> tuple[float, float]:
    """CPU seconds, and peak memory in bytes."""
    printed = subprocess.check_output([sys.executable, "-c", _PROGRAM.format(statement), path], text=True)
    seconds, peak = map(float, printed.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024)


def large_table() -> Iterator[Row]:
    gains = np.random.default_rng(0).exponential(size=(10_000, LINKS))
    for digits in (3, 17):
        block = "".join(",".join(f"{gain:.{digits}g}" for gain in row) + "\n" for row in gains)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "gains.csv")
            with path.open("w") as file:
                file.writelines([block] * round(MEGABYTES * 1e6 / len(block)))
            (ours, peak), (numpys, _) = _cost(_OURS, path), _cost(_NUMPY, path)
        yield Row(
            f"loading a {MEGABYTES} MB CSV of {digits}-digit gains, over `np.loadtxt`",
            f"{ours / numpys:.1f}x time, {peak / 1e9:.2f} GB",
            "3x, 1 GB",
            ours < 3 * numpys and peak < 1e9,
        )


BENCHMARKS = (large_table, disturbed_logs)
