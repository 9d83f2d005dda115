"""A local process that trains a sweep's cells one after another, and never outlives the sweep.

Work reaches it through its standard input, which the operating system closes when the sweep ends in any way.
Process pools do not serve here: their workers outlive a killed parent, and joblib's cannot stop a busy one
without psutil or pgrep.
"""

import contextlib
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import traceback
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RELAY_GYM_THREADS")


class Worker:
    """The sweep's side. The process is started when there is work, and again after it has died."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="relay-gym-")  # a killed process cannot tidy up
        self._process: subprocess.Popen[bytes] | None = None
        self._waiter = ThreadPoolExecutor(1)

    def submit(self, cell: Any) -> Future[Any]:
        """The result of `cell.train()` in the process, or what went wrong."""
        if self._process is None or self._process.poll() is not None:
            self._release()
            own = {"TMPDIR": self._scratch.name, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, self._scratch.name],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREAD_LIMITS, "1") | own,
            )
        return self._waiter.submit(_exchange, self._process, pickle.dumps(cell))

    def close(self) -> None:
        if self._process:
            self._process.kill()
        self._waiter.shutdown()
        self._release()
        self._scratch.cleanup()

    def _release(self) -> None:
        """Close the pipes of a process that has ended."""
        if self._process:
            with contextlib.suppress(BrokenPipeError), self._process:
                self._process = None


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _exchange(process: "subprocess.Popen[bytes]", work: bytes) -> Any:
    assert process.stdin and process.stdout
    try:
        _send(work, process.stdin)
        return pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        process.kill()
        process.wait()
        return "the worker process died; it was killed, or ran out of memory"


def _serve(scratch: str) -> None:
    """The process's side. The pipes are set apart first, since a user's environment may read or print."""
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                waiting.put(pickle.load(requests))
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    while True:
        work = waiting.get()
        try:
            result = pickle.loads(work).train()
        except Exception:
            result = traceback.format_exc()
        sys.stdout.flush()
        try:
            _send(result, replies)
        except BrokenPipeError:  # the sweep has just ended
            listener.join()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C reaches the sweep too, which reports it
        _serve(sys.argv[1])
    os._exit(1)
