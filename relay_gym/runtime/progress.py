"""What a long wait shows. Slow code says what it is doing with `task`; only a `display` draws it.

The command line opens a display. Called from Python, the same code stays silent.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Protocol

Advance = Callable[[float], None]


class Display(Protocol):
    def task(self, description: str, total: float | None) -> contextlib.AbstractContextManager[Advance]:
        """Show a task until the context ends. Tasks nest."""


_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def shown_on(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def is_shown() -> bool:
    return _display.get() is not None


def task(description: str, total: float | None = None) -> contextlib.AbstractContextManager[Advance]:
    """`with task("solving optimal", 10) as advance:`, then `advance(1)` as each part is done.

    Leave out `total` where the amount of work is not known.
    """
    display = _display.get()
    return display.task(description, total) if display else contextlib.nullcontext(lambda amount: None)
