"""What a law's compiled code calls. It is imported on first use, so that loading a scenario needs no Numba.

A law's kernel is therefore a plain function, which writes `jit.normal(...)` and is compiled by `jit.stage`.
"""

import functools
from collections.abc import Callable
from typing import Any

Stage = Callable[[int, int], None]
_DRAWS = ("span", "uniform", "exponential", "draw_exponentials", "normal", "gamma")


def __getattr__(name: str) -> Any:
    if name not in _DRAWS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}; it has {', '.join(_DRAWS)}")
    from relay_gym.runtime import draws

    return getattr(draws, name)


@functools.cache
def _kernel(function: Callable[..., None]) -> Any:
    from relay_gym.runtime.jit import kernel

    return kernel(function)


def stage(function: Callable[..., None], *arguments: Any) -> Stage:
    """The function, compiled, with all its arguments given but the last two, `start` and `stop`."""
    from relay_gym.runtime.jit import stage as bound

    return bound(_kernel(function), *arguments)
