"""Threads must cost little on cores that are busy."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any
from unittest import mock

import gymnasium as gym

from benchmarks.measure import Row, seconds
from benchmarks.speed import stepping

COPIES = 4096
_STEPS = {"RelayKF-v0": 804, "RelayKF-Mesh-v0": 100, "RelayKF-Large-v0": 25}


@cache
def _stepping(env_id: str) -> Callable[[], None]:
    return stepping(gym.make_vec(env_id, COPIES), _STEPS[env_id])


def _step(env_id: str, threads: str) -> None:
    """`threads` is the value of RELAY_GYM_THREADS; empty for the default."""
    with mock.patch.dict(os.environ, RELAY_GYM_THREADS=threads):
        _stepping(env_id)()


@contextmanager
def _two_processes() -> Iterator[Callable[..., None]]:
    """Gives a function that runs `_step` in both at once."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:

        def both(*arguments: Any) -> None:
            for job in [process.submit(_step, *arguments) for process in (first, second)]:
                job.result()

        yield both


def busy_cores() -> Iterator[Row]:
    with _two_processes() as both:
        for env_id in _STEPS:
            one, default = seconds(partial(both, env_id, "1"), partial(both, env_id, ""))
            work = f"two processes with 4,096 copies of `{env_id}` at once, over one thread each"
            yield Row(work, f"{one / default:.2f}x", "0.85x", one / default >= 0.85)


BENCHMARKS = (busy_cores,)
