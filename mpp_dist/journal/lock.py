"""The lock that allows one coordinator per run directory. The kernel drops it when its owner dies."""

import contextlib
import json
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpp_dist.errors import RunError
from mpp_dist.system import locks

LOCK = "lock"
_PATIENCE = 1.0
"""Seconds to keep trying for the lock, since a reader's check or a dying owner may hold it briefly."""


class Owner(NamedTuple):
    pid: int
    host: str


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    descriptor = os.open(directory / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _acquire(descriptor, directory)
        # The owner's name only serves messages, so a full disk is left for the journal to report.
        with contextlib.suppress(OSError):
            name = json.dumps({"pid": os.getpid(), "host": socket.gethostname()}).encode()
            os.ftruncate(descriptor, 0)
            os.write(descriptor, name)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, 0)
                locks.release(descriptor)
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, directory: Path) -> None:
    try:
        acquired = locks.acquire(descriptor, _PATIENCE)
    except OSError as error:
        raise RunError(
            f"can't lock {directory}: {error.strerror}. Put the run on a file system with flock support."
        ) from error
    if not acquired:
        holder = owner(directory)
        who = f" (process {holder.pid} on {holder.host})" if holder else ""
        raise RunError(
            f"{directory} is in use by another coordinator{who}. Watch it with `mpp status`, "
            "stop it with `mpp stop`, or choose another directory."
        )


def is_lock_file(path: Path) -> bool:
    """Return whether a file is empty or names a coordinator, as our lock files do."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return re.fullmatch(rb'(\{"pid": \d+, "host": "[^"]*"\})?', file.read(1000)) is not None
    return False


def is_locked(directory: Path) -> bool:
    return locks.is_held(directory / LOCK)


def owner(directory: Path) -> Owner | None:
    """Return the coordinator that holds the directory, or None if there is none or its name is unknown."""
    try:
        return Owner(**json.loads((directory / LOCK).read_bytes())) if is_locked(directory) else None
    except (OSError, ValueError, TypeError):
        return None
