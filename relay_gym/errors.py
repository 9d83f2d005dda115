"""Errors that are the user's to fix. The command line prints them without a traceback."""

import math
from numbers import Integral
from typing import Any

MAX_EPISODES = 10_000_000  # a result keeps several numbers for each


class InputError(ValueError):
    """A scenario, file, action or argument is invalid; the message names the cause."""


class UnsupportedError(InputError):
    """A method does not apply to this scenario, or is past its size limit; the message names another."""


class UnknownArgumentError(InputError, TypeError):
    """A keyword that an environment does not take. Libraries such as TorchRL try some, and expect this."""


def rounded_count(count: int) -> str:
    """For messages. A count of configurations can be too large for a float."""
    return f"{count:,}" if count < 10**9 else f"10^{math.log10(count):.1f}"


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)


def check_episodes(value: Any, name: str = "episodes") -> int:
    if (episodes := check_count(value, name)) > MAX_EPISODES:
        raise InputError(f"{name} is {episodes:,}, above the limit of {MAX_EPISODES:,}; ask for fewer")
    return episodes
