"""Refusing, before anything is allocated, what cannot fit in memory."""

import os

from relay_gym.errors import InputError, rounded_count

_ASSUMED_MEMORY = 2**36  # bytes, where the system does not say


def check_memory(name: str, count: int, bytes_each: int) -> None:
    """Refuse a count of things that would take more than all of this machine's memory."""
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else _ASSUMED_MEMORY
    if count > (most := memory // bytes_each):
        raise InputError(
            f"{name} is {rounded_count(count)}, which does not fit in memory; "
            f"the limit is {most:,} with {memory / 1e9:.0f} GB"
        )
