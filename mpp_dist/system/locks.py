"""File locks, which the kernel drops when their holder dies."""

import contextlib
import errno
import fcntl
import time
from collections.abc import Callable, Iterator
from pathlib import Path


def acquire(descriptor: int, patience: float) -> bool:
    """Lock an open file or folder, trying for `patience` seconds. Raises OSError if its disk has no locks."""
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)


def release(descriptor: int) -> None:
    """Unlock a file. Unlike closing it, this also frees it from any fork that shares the descriptor."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)


def is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextlib.contextmanager
def locked_byte(path: Path, offset: int, wait: Callable[[], bool]) -> Iterator[None]:
    """Lock one byte of a shared file, in a way that no fork inherits.

    `wait` is called while another process has the lock. If it returns False, the block runs without it.
    """
    with path.open("ab", buffering=0) as file:
        while True:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)
                break
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    break  # Some cluster file systems have no locks, and the caller can do without.
            if not wait():
                break
        yield
