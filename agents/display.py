"""Draws long waits on standard error: bars on a terminal, and now and then a plain line elsewhere."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from agents.terminal import spell_controls
from relay_gym.runtime.progress import Advance, shown_on

QUIET_SECONDS = 1.5  # a wait that ends sooner shows nothing
REPEAT_SECONDS = 20.0  # between plain lines about the same tasks
_TICK_SECONDS = 0.2
_TELLING_SHARE = 0.02  # of a task; before that, compiling would make the time left look like hours


@dataclass(eq=False)
class _Task:
    description: str
    total: float | None
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def advance(self, amount: float) -> None:
        self.done += amount

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def status(self, *, innermost: bool) -> str:
        """The share done and the time left, or where those are not known, the time so far.

        A task with long tasks inside it has parts of unlike lengths, so only the innermost has a time left.
        """
        too_early = self.total and self.done <= _TELLING_SHARE * self.total and self.seconds < REPEAT_SECONDS
        if not self.total or self.done <= 0 or too_early:
            return f"{_clock(self.seconds)} so far"
        share = min(self.done / self.total, 1.0)
        return f"{share:.0%}" + f", {_clock(self.seconds * (1 - share) / share)} left" * innermost


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9)))).removeprefix("0:")


class _Lines:
    """For a log: a line when a task turns out long, and a reminder while it lasts."""

    def __init__(self) -> None:
        self._told: Sequence[_Task] = ()
        self._told_at = 0.0

    def draw(self, tasks: Sequence[_Task]) -> None:
        if tasks[-1] not in self._told or time.monotonic() - self._told_at >= REPEAT_SECONDS:
            line = ": ".join(
                f"{task.description} ({task.status(innermost=task is tasks[-1])})" for task in tasks
            )
            print(line, file=sys.stderr, flush=True)
            self._told, self._told_at = tasks, time.monotonic()

    def clear(self) -> None:
        self._told = ()


class _Bars:
    """For a terminal: a bar for each task, wiped when the wait is over."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        # Standard output is left alone, so that results never end up on standard error.
        self._live = Live(
            console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        )

    def draw(self, tasks: Sequence[_Task]) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Column, Table
        from rich.text import Text

        grid = Table.grid(Column(overflow="fold"), Column(), Column(no_wrap=True), padding=(0, 1))
        for task in tasks:
            bar = ProgressBar(task.total or None, task.done, width=20)
            grid.add_row(Text(task.description), bar, Text(task.status(innermost=task is tasks[-1])))
        self._live.start()
        self._live.update(grid, refresh=True)

    def clear(self) -> None:
        self._live.stop()


class StandardErrorDisplay:
    """A `Display`. A thread of its own draws, so that the clock runs while the work is silent."""

    def __init__(self) -> None:
        self._tasks: list[_Task] = []
        self._view = _Bars() if sys.stderr.isatty() else _Lines()
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def task(self, description: str, total: float | None) -> Iterator[Advance]:
        task = _Task(spell_controls(description), total)
        with self._lock:
            self._tasks.append(task)
        try:
            yield task.advance
        finally:
            with self._lock:
                self._tasks.remove(task)
                if not self._tasks:
                    self._view.clear()

    def draw_until(self, closed: threading.Event) -> None:
        while not closed.wait(_TICK_SECONDS):
            with self._lock:
                if long := [task for task in self._tasks if task.seconds >= QUIET_SECONDS]:
                    self._view.draw(long)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Show every `progress.task` that is opened inside this context."""
    display, closed = StandardErrorDisplay(), threading.Event()
    drawing = threading.Thread(target=display.draw_until, args=(closed,), daemon=True)
    drawing.start()
    try:
        with shown_on(display):
            yield
    finally:
        closed.set()
        drawing.join()
