"""Where cells run. Both executors yield each cell's outcome as soon as it is ready."""

import os
import socket
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor

from agents.studies.sweep.cells import Cell, Outcome
from relay_gym.errors import InputError

RETRIES = 3  # after a worker dies; an error inside a cell is not retried


def _train(cell: Cell) -> tuple[Cell, Outcome]:
    os.environ["RELAY_GYM_THREADS"] = "1"  # the sweep already fills the cores
    return cell, cell.train()


def _pool(cells: Sequence[Cell], jobs: int) -> Iterator[tuple[Cell, Outcome]]:
    from joblib import Parallel, delayed

    # With n_jobs=1 joblib would train in this process, where a crash would end the sweep.
    pool = Parallel(
        max(jobs, 2), return_as="generator_unordered", batch_size=1, pre_dispatch=jobs, max_nbytes=None
    )
    yield from pool(delayed(_train)(cell) for cell in cells)


def locally(cells: Sequence[Cell], jobs: int | None) -> Iterator[tuple[Cell, Outcome]]:
    """A dying worker takes the pool with it, so the cells that were running then go again one by one."""
    from joblib import cpu_count

    waiting, jobs, alone = {cell.name: cell for cell in cells}, jobs or cpu_count(), 0
    while waiting:
        batch = list(waiting.values())[: 1 if alone or jobs == 1 else None]
        try:
            for cell, outcome in _pool(batch, jobs):
                yield waiting.pop(cell.name), outcome
        except BrokenExecutor:
            if len(batch) == 1:
                yield waiting.pop(batch[0].name), "the worker process died; it may have run out of memory"
            else:
                alone = jobs + 1
        alone = max(alone - 1, 0)


def _check_reachable(address: str) -> None:
    """Ray would retry a wrong address for minutes."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal():
        raise InputError(f"--ray takes HOST:PORT or auto, not {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"no Ray cluster answers at {address} ({error}); start one with `ray start --head`"
        ) from None


def on_ray(cells: Sequence[Cell], address: str) -> Iterator[tuple[Cell, Outcome]]:
    """Every node needs relay-gym installed. The driver only joins a cluster, and reports no usage."""
    if address != "auto":
        _check_reachable(address)
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    loopback = address.startswith(("127.", "localhost:"))
    if loopback and "ray" not in sys.modules:
        # Otherwise Ray finds its own IP through the route to a public DNS server.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    try:
        import ray
    except ImportError:
        raise InputError('--ray needs the ray extra: pip install ".[ray]"') from None
    try:
        ray.init(address=address, log_to_driver=False, logging_level="error")
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None
    try:
        remote = ray.remote(num_cpus=1, max_retries=RETRIES)(_train)
        running = {remote.remote(cell): cell for cell in cells}
        while running:
            (done,), _ = ray.wait(list(running), num_returns=1)
            cell = running.pop(done)
            try:
                yield cell, ray.get(done)[1]
            except ray.exceptions.RayError as error:
                yield cell, str(error)
    finally:
        ray.shutdown()
