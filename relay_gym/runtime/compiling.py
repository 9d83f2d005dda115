"""What the user meets while Numba compiles: a notice, and a Ctrl-C that works."""

import contextlib
import signal
import sys
import threading
from typing import Any

from numba.core import event

from relay_gym.runtime import progress

NOTICE = "relay-gym: compiling for this machine; later runs use the cache"
UNCACHED_NOTICE = "relay-gym: compiling; set NUMBA_CACHE_DIR to a writable folder to do it only once"


class CompileWatcher(event.Listener):
    """Follows the compilation of the functions given to `watch`, and of all that they call.

    LLVM calls back into Python, and a KeyboardInterrupt raised in such a callback is lost. So Ctrl-C is
    noted, and raised when the function in hand is done. Numba compiles one function at a time.
    """

    def __init__(self) -> None:
        self._notices: dict[Any, str] = {}
        self._depth = 0
        self._announced = False
        self._interrupted = False
        self._watching = contextlib.ExitStack()

    def watch(self, dispatcher: Any, cached: bool) -> None:
        self._notices[dispatcher] = NOTICE if cached else UNCACHED_NOTICE

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if self._depth == 0 and dispatcher not in self._notices:
            return  # the user's own Numba code
        if self._depth == 0:
            self._begin(dispatcher)
        self._depth += 1

    def on_end(self, event: Any) -> None:
        if self._depth == 0:
            return
        self._depth -= 1
        if self._depth == 0:
            self._watching.close()
        if self._interrupted:
            self._interrupted = False
            raise KeyboardInterrupt

    def _begin(self, dispatcher: Any) -> None:
        if not self._announced and sys.stderr:
            print(self._notices[dispatcher], file=sys.stderr, flush=True)
        self._announced = True
        module = dispatcher.py_func.__module__.rpartition(".")[2]
        self._watching.enter_context(progress.task(f"compiling {module}"))
        # A handler of the program's own, such as training's, stays in charge.
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._note_interrupt)
            self._watching.callback(signal.signal, signal.SIGINT, signal.default_int_handler)

    def _note_interrupt(self, *_: Any) -> None:
        self._interrupted = True


watcher = CompileWatcher()
event.register("numba:compile", watcher)
