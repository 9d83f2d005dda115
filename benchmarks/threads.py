"""Threads must pay on idle cores, and cost little on busy ones."""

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
def _stepping(env_id: str, copies: int) -> Callable[[], None]:
    return stepping(gym.make_vec(env_id, copies), _STEPS[env_id])


def _step(env_id: str, threads: str, copies: int = COPIES) -> None:
    """`threads` is the value of RELAY_GYM_THREADS; empty for the default."""
    with mock.patch.dict(os.environ, RELAY_GYM_THREADS=threads):
        _stepping(env_id, copies)()


@contextmanager
def _two_processes() -> Iterator[Callable[..., None]]:
    """Gives a function that runs `_step` in both at once."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:

        def both(*arguments: Any) -> None:
            for job in [process.submit(_step, *arguments) for process in (first, second)]:
                job.result()

        yield both


def idle_cores() -> Iterator[Row]:
    """Two processes with half the copies each never wait for one another: they show what the cores allow."""
    with _two_processes() as both:
        for env_id, preset in (("RelayKF-Mesh-v0", "mesh"), ("RelayKF-Large-v0", "large")):
            one, two, apart = seconds(
                partial(_step, env_id, "1"),
                partial(_step, env_id, "2"),
                partial(both, env_id, "1", COPIES // 2),
                rounds=21,
            )
            work = f"`{preset}`, 4,096 copies on two idle cores, over one thread"
            yield Row(
                work, f"{one / two:.2f}x ({one / apart:.2f}x as two processes)", "1.6x", one / two >= 1.6
            )


def busy_cores() -> Iterator[Row]:
    with _two_processes() as both:
        for env_id in _STEPS:
            one, default = seconds(partial(both, env_id, "1"), partial(both, env_id, ""))
            work = f"two processes with 4,096 copies of `{env_id}` at once, over one thread each"
            yield Row(work, f"{one / default:.2f}x", "0.9x", one / default >= 0.9)


BENCHMARKS = (idle_cores, busy_cores)
