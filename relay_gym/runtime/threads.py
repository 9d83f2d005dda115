"""Spreading a batch over cores. Items never interact, so results do not depend on the split."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

from relay_gym.errors import InputError

_jobs: SimpleQueue = SimpleQueue()
_workers: list[threading.Thread] = []


def _forget_workers() -> None:
    global _jobs, _workers
    _jobs, _workers = SimpleQueue(), []


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)  # threads do not survive a fork


def thread_count() -> int:
    """RELAY_GYM_THREADS, or else the cores that this process may use, up to 8."""
    if text := os.environ.get("RELAY_GYM_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"RELAY_GYM_THREADS must be a whole number from 1 up, not {text!r}")
        return int(text)
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def _serve(jobs: SimpleQueue) -> None:
    while True:
        _run(*jobs.get())


def _run(work: Callable[[int, int], None], first: int, second: int, done: SimpleQueue) -> None:
    try:
        work(first, second)
        done.put(None)
    except Exception as error:
        done.put(error)


def in_background(work: Callable[[int, int], None], parts: int) -> SimpleQueue:
    """Have threads call work(part, parts) for parts 1 and up. Each puts None or its error in the queue."""
    while len(_workers) < parts - 1:
        _workers.append(threading.Thread(target=_serve, args=(_jobs,), daemon=True, name="relay-gym"))
        _workers[-1].start()
    done: SimpleQueue = SimpleQueue()
    for part in range(1, parts):
        _jobs.put((work, part, parts, done))
    return done


def in_parallel(work: Callable[[int, int], None], count: int, grain: int) -> None:
    """Call work(start, stop) on parts of range(count), cut at multiples of `grain`."""
    grains = count // grain
    parts = min(thread_count(), grains) if grains > 1 else 1
    if parts == 1:
        return work(0, count)
    cuts = [grain * (grains * part // parts) for part in range(parts)] + [count]
    done = in_background(lambda part, _: work(cuts[part], cuts[part + 1]), parts)
    _run(work, 0, cuts[1], done)
    for error in [done.get() for _ in range(parts)]:
        if error is not None:
            raise error
