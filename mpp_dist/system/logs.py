"""The package's logging. Records go to Python's `logging`, and also to the log file of the current run."""

import contextlib
import logging
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from mpp_dist.system import lease
from mpp_dist.system.threads import BackgroundTask
from mpp_dist.terminal import plain

PRINTED = {"printed": True}
"""The `extra` of a record whose text has also been printed on stderr."""

_FORMAT = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S")
_MAX_UNWRITTEN_LINES = 100_000
_PATIENCE = 2.0

logging.getLogger("mpp_dist").addHandler(logging.NullHandler())


class LogFile:
    """Appends records to a file from a thread of its own. It holds them back until `open` is called."""

    def __init__(self) -> None:
        self._lines: deque[tuple[str, bool]] = deque(maxlen=_MAX_UNWRITTEN_LINES)
        self._writer: BackgroundTask | None = None

    def open(self, path: Path, on_error: Callable[[OSError], None]) -> None:
        def write() -> float:
            if lease.is_lost():
                return 0.2  # The file is another coordinator's now.
            try:
                with path.open("a", encoding="utf-8") as file:
                    # The service sends a coordinator's stderr to this file, with the printed lines.
                    is_stderr = _is_stderr(file.fileno())
                    for line, printed in (self._lines.popleft() for _ in range(len(self._lines))):
                        file.write("" if printed and is_stderr else f"{line}\n")
            except OSError as error:
                on_error(error)
            return 0.2

        self._writer = BackgroundTask("mpp-log", write)
        self._writer.wake()

    def add(self, record: logging.LogRecord, *, printed: bool) -> None:
        self._lines.append((plain(_FORMAT.format(record)), printed))
        if self._writer:
            self._writer.wake()

    def close(self) -> None:
        if self._writer:
            self._writer.close(lambda: _PATIENCE)


_current_file: ContextVar[LogFile | None] = ContextVar("mpp_log_file", default=None)


class Logger(logging.LoggerAdapter[logging.Logger]):
    """A module's logger.

    The run's file is not a `logging.Handler`, for two reasons. It must get INFO records whatever level the
    user's program has set, and one process may coordinate several runs at once.
    """

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        if level >= logging.INFO and (file := _current_file.get()):
            error = options.get("exc_info")
            trace = (type(error), error, error.__traceback__) if isinstance(error, BaseException) else None
            record = logging.LogRecord(self.name, level, "", 0, msg, args, trace)
            file.add(record, printed=options.get("extra") is PRINTED)
        self.logger.log(level, msg, *args, **options, stacklevel=2)

    @contextlib.contextmanager
    def ignoring_errors(self, doing: str) -> Iterator[None]:
        """Log an error that the caller can do nothing about, and go on."""
        try:
            yield
        except Exception as error:
            self.info("%s failed: %r", doing, error)


@contextlib.contextmanager
def log_file() -> Iterator[LogFile]:
    """Collect the log records of this thread, and of the threads that it starts with `daemon_thread`."""
    token = _current_file.set(file := LogFile())
    try:
        yield file
    finally:
        _current_file.reset(token)
        file.close()


def _is_stderr(descriptor: int) -> bool:
    try:
        return os.path.sameopenfile(descriptor, 2)
    except OSError:
        return False


def tail(log: Path | IO[bytes], size: int, lines: int | None = None) -> str:
    """Return a log's last `size` bytes as text, cut to a number of `lines` if one is given."""
    with log.open("rb") if isinstance(log, Path) else contextlib.nullcontext(log) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - size))
        text = file.read().decode(errors="replace")
    return "\n".join(text.splitlines()[-lines:]) if lines else text
