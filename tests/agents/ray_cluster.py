"""Start a Ray head, run train.py's arguments against it, and kill one of its workers in mid-cell."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ray  # noqa: F401  (it brings psutil along)

# isort: split
import psutil


def busy_worker(head):
    """A descendant of our own head that is running a cell."""
    for process in psutil.Process(head.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "".join(process.cmdline()).startswith("ray::_train"):
                return process.pid
    return None


def main():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory(prefix="ray") as folder:
        flags = f"--head --block --node-ip-address=127.0.0.1 --port={port} --num-cpus=2 --num-gpus=0"
        flags += " --include-dashboard=false --disable-usage-stats --object-store-memory=100000000"
        # The head works in a folder of its own, so results can reach the sweep only through Ray.
        head = subprocess.Popen(
            [
                sys.executable,
                "-u",
                "-m",
                "ray.scripts.scripts",
                "start",
                *flags.split(),
                f"--temp-dir={folder}",
            ],
            cwd=folder,
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            assert any("Ray runtime started" in line for line in head.stdout)
            train = Path(__file__).parents[2] / "train.py"
            sweep, killed = (
                subprocess.Popen([sys.executable, train, *sys.argv[1:], f"--ray=127.0.0.1:{port}"]),
                None,
            )
            while sweep.poll() is None:
                if not killed and (killed := busy_worker(head)):
                    os.kill(killed, signal.SIGKILL)
                time.sleep(0.2)
        finally:
            processes = [psutil.Process(head.pid), *psutil.Process(head.pid).children(recursive=True)]
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            head.wait()
    print(json.dumps({"killed": killed}))
    return sweep.returncode


if __name__ == "__main__":
    sys.exit(main())
