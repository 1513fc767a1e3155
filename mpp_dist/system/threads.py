"""Threads for work that must never hold up a run, such as writing to a disk that may hang."""

import contextvars
import threading
import time
from collections.abc import Callable


def daemon_thread(name: str, main: Callable[[], object]) -> threading.Thread:
    """Return an unstarted thread that shares the caller's context variables, and so its log file."""
    return threading.Thread(target=contextvars.copy_context().run, args=[main], name=name, daemon=True)


class BackgroundTask:
    """Calls `work` on its own thread after each `wake`. Wakes that come meanwhile share the next call.

    `work` returns the seconds to rest before it is called again, and must not raise.
    """

    def __init__(self, name: str, work: Callable[[], float]) -> None:
        self._work = work
        self._woken, self._closing = threading.Event(), threading.Event()
        self._thread = daemon_thread(name, self._main)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def close(self, patience: Callable[[], float]) -> bool:
        """Call `work` a last time, and return whether that ended within `patience` seconds.

        The patience is a function, because it shrinks when the user asks for a stop meanwhile.
        """
        self._closing.set()
        self.wake()
        began = time.monotonic()
        while self._thread.is_alive() and time.monotonic() - began < patience():
            self._thread.join(0.1)
        return not self._thread.is_alive()

    def _main(self) -> None:
        last = False
        while not last:
            self._woken.wait()
            self._woken.clear()
            last = self._closing.is_set()
            self._closing.wait(self._work())
