"""Spreading a batch over cores. Items never interact, so results do not depend on the split."""

import functools
import itertools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from relay_gym.errors import InputError

MOST_THREADS = 8  # unless RELAY_GYM_THREADS asks for more


@functools.cache
def _usable_cores() -> int:
    import joblib  # it knows the affinity mask and a container's CPU quota

    return joblib.cpu_count()


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="relay-gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def thread_count(useful: int = sys.maxsize) -> int:
    """RELAY_GYM_THREADS, or else the cores that this process may use; never more than are `useful`."""
    if text := os.environ.get("RELAY_GYM_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"RELAY_GYM_THREADS must be a whole number from 1 up, not {text!r}")
        return min(int(text), useful)
    return min(MOST_THREADS, _usable_cores(), useful) if useful > 1 else 1


def in_parallel(work: Callable[[int, int], None], count: int, grain: int, lead: int = 0) -> None:
    """Call work(start, stop) on parts of range(count), one a thread.

    `grain` is the fewest items that are worth waking a thread for; parts are cut at its multiples.
    The caller then takes `lead` items more than the others, at most a grain, since they have yet to wake
    and it is slow to wake itself if it has to wait for them.
    """
    grains = count // grain
    parts = thread_count(useful=max(grains, 1))
    if parts == 1:
        return work(0, count)
    cuts = [grain * (grains * part // parts) + lead * (parts - part) // parts for part in range(1, parts)]
    own, *others = itertools.pairwise([0, *cuts, count])
    jobs = [_pool(thread_count() - 1).submit(work, start, stop) for start, stop in others]
    try:
        work(*own)
        for job, part in zip(jobs, others, strict=True):
            if job.cancel():  # no core was free to begin it
                work(*part)
    finally:
        jobs = [job for job in jobs if not job.cancelled()]
        wait(jobs)  # even after an error, no thread goes on writing to the caller's arrays
    for job in jobs:
        job.result()
