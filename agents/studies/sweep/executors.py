"""Where cells run. Both executors yield each cell's result as soon as it is ready."""

import contextlib
import os
import socket
import sys
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait

from agents.studies.sweep.cells import Cell, CellResult
from agents.studies.sweep.worker import Worker
from relay_gym import InputError

CellResults = Generator[tuple[Cell, CellResult], None, None]

RETRIES = 3  # after a Ray worker dies; an error inside a cell is not retried


def _train(cell: Cell) -> CellResult:
    os.environ["RELAY_GYM_THREADS"] = "1"  # the sweep already fills the cores
    return cell.train()


def locally(cells: Sequence[Cell], jobs: int | None) -> CellResults:
    """Train on `jobs` processes, or one for each core. One that dies fails its own cell and is replaced."""
    from joblib import cpu_count

    jobs = min(jobs or cpu_count(), len(cells))
    waiting = iter(cells[jobs:])
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(contextlib.closing(Worker())) for _ in range(jobs)]
        running = {worker.submit(cell): (worker, cell) for worker, cell in zip(workers, cells, strict=False)}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, cell = running.pop(future)
                yield cell, future.result()
                if (following := next(waiting, None)) is not None:
                    running[worker.submit(following)] = worker, following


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


def on_ray(cells: Sequence[Cell], address: str) -> CellResults:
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
        gpus = int(any(cell.device == "cuda" for cell in cells))
        if gpus and not ray.cluster_resources().get("GPU"):  # Ray would wait for one for ever
            raise InputError(f"the Ray cluster at {address} has no GPU; drop --device")
        remote = ray.remote(num_cpus=1, num_gpus=gpus, max_retries=RETRIES)(_train)
        running = {remote.remote(cell): cell for cell in cells}
        while running:
            (done,), _ = ray.wait(list(running), num_returns=1)
            cell = running.pop(done)
            try:
                yield cell, ray.get(done)
            except ray.exceptions.RayError as error:
                yield cell, str(error)
    finally:
        ray.shutdown()
