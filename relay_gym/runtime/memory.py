"""Refusing, before anything is allocated, what cannot fit in memory."""

import contextlib
import functools
import os
import sys
from pathlib import Path

from relay_gym.errors import InputError, rounded_count

_ASSUMED_MEMORY = 2**36  # bytes, where the system does not say


def check_memory(name: str, count: int, bytes_each: int) -> None:
    """Refuse a count of things that would take more than all the memory that this process may have."""
    memory = min([_physical_memory(), *cgroup_limits(), *_process_limits()])
    if count > (most := memory // bytes_each):
        raise InputError(
            f"{name} is {rounded_count(count)}, which does not fit in memory; "
            f"the limit is {most:,} with {memory / 1e9:.3g} GB"
        )


def _physical_memory() -> int:
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else _ASSUMED_MEMORY


@functools.cache
def cgroup_limits(root: Path = Path("/")) -> tuple[int, ...]:
    """Of this process's control group and those above it, as containers and cluster schedulers set them."""
    limits = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(path.lstrip("/"))
        for each in (group, *group.parents):
            if (limit := _read(root / "sys/fs/cgroup" / controllers / each / name).strip()).isdecimal():
                limits.append(int(limit))
    return tuple(limits)


def _process_limits() -> list[int]:
    """What `ulimit -v` and `ulimit -d` leave, beside what is mapped already."""
    if sys.platform == "win32":
        return []
    import resource

    left = []
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _read(Path("/proc/self/statm")).split()
            left.append(max(0, limit - (int(pages[field]) * resource.getpagesize() if pages else 0)))
    return left


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""
