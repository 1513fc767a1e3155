"""The append-only journal: one JSON record a line, each with the format version and a checksum.

A line's checksum is the CRC-32 of its bytes after the checksum field, started from the previous line's
checksum. So a missing, repeated or reordered line is noticed like a changed one, and one checksum stands
for the whole journal up to its line.
"""

import contextlib
import json
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from mpp_dist.errors import RunError
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.lease import guard_of

FORMAT = 2
JOURNAL = "journal.jsonl"

Record = dict[str, Any]

_OPENING = b'{"crc":"'
_BODY = len(b'{"crc":"00000000",')
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def seal(record: Record, previous: int = 0) -> tuple[bytes, int]:
    """Return the line that encodes a record, and the line's checksum."""
    body = _encode({"format": FORMAT, **record})[1:].encode()
    checksum = zlib.crc32(body, previous)
    return b'%s%08x",%s\n' % (_OPENING, checksum, body), checksum


def unseal(line: bytes, previous: int = 0) -> tuple[Record, int] | None:
    """Return a line's record and its checksum, or None if the line is damaged."""
    checksum = zlib.crc32(line[_BODY:].rstrip(b"\r\n"), previous)
    if line[:_BODY] != b'%s%08x",' % (_OPENING, checksum):
        return None
    try:
        # This is faster than `json`, and it shares the keys between records.
        return from_json(line, cache_strings="keys"), checksum
    except ValueError:
        return json.loads(line), checksum  # pydantic refuses the lone surrogates of a badly encoded log.


def cut_off_writers(directory: Path) -> None:
    """Replace the journal with a copy, so that a process that still has it open can't change it."""
    path = directory / JOURNAL
    if path.exists():
        mode = stat.S_IMODE(path.stat().st_mode)
        replace_file(path, path.read_bytes(), mode=mode)
        # The umask may have narrowed the rights of a journal that a group shares.
        with contextlib.suppress(OSError):
            path.chmod(mode)


def refresh_journal(directory: Path) -> None:
    """Make this host drop the journal's size from its cache, or it might read only the start."""
    with contextlib.suppress(FileNotFoundError):
        os.utime(directory / JOURNAL)


def is_journal(path: Path) -> bool:
    """Return whether a file starts as our journals do."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING
    return False


class Journal:
    """Reads a journal to its end, and then appends to it. Only the holder of the run's lock may append."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / JOURNAL
        self.checksums: list[int] = []
        self._size = 0
        self._last_line = b""
        self._unsynced: list[bytes] = []
        self._descriptor: int | None = None
        self._lease = guard_of(directory)

    def read(self) -> Iterator[Record]:
        """Yield the whole records that have not been read yet. Damage is an error, except a torn end."""
        try:
            with self.path.open("rb") as file:
                file.seek(self._size)
                for line in file:
                    opened = unseal(line, self._last_checksum)
                    if opened is None or opened[0]["format"] > FORMAT:
                        # A line with no end counts as the last, even if a live run has written more since.
                        self._refuse_unless_torn(line, last=not line.endswith(b"\n") or not file.read(1))
                        return
                    self.checksums.append(opened[1])
                    self._size, self._last_line = self._size + len(line), line
                    yield opened[0]
                    if not line.endswith(b"\n"):
                        self._unsynced.append(b"\n")
                        return
        except FileNotFoundError:
            return
        except OSError as error:
            raise RunError(f"can't read {self.path}: {error.strerror}") from error

    def can_read_on(self) -> bool:
        """Return whether the last line that was read is still there. Its checksum covers all before it."""
        with contextlib.suppress(OSError), self.path.open("rb") as file:
            file.seek(self._size - len(self._last_line))
            return self._last_line.endswith(b"\n") and file.readline() == self._last_line
        return False

    def append(self, record: Record, apply: Callable[[Record], None] = lambda _: None) -> None:
        """Queue a record, unless `apply` raises for it. Nothing may act on it before the next `sync`."""
        line, checksum = seal(record, self._last_checksum)
        apply(record)
        self._unsynced.append(line)
        self.checksums.append(checksum)

    def sync(self) -> None:
        """Put the queued records on disk, with one write and one fsync.

        After an OSError they stay queued and the file ends on a whole record, so it may be tried again.
        Raises LeaseLostError once another coordinator has taken the directory over.
        """
        if not self._unsynced:
            if self._lease and self._lease.lost:
                self._check_lease()
            return
        data = b"".join(self._unsynced)
        if self._size:
            try:
                self._extend(data)
            except OSError:
                self._check_lease()  # On NFS, writing to a journal that has been replaced is an error.
                raise
        else:
            # A run that starts over replaces its journal, and is never seen without one.
            replace_file(self.path, data)
        # A successor copies the journal after revoking the lease. If that still holds, it will have these.
        self._check_lease()
        self._size += len(data)
        self._unsynced.clear()

    def _extend(self, data: bytes) -> None:
        is_first = self._descriptor is None
        if self._descriptor is None:
            self._descriptor = os.open(self.path, os.O_WRONLY)
        # This comes after the opening, so the descriptor can't be one of a successor's copy.
        self._check_lease()
        if is_first:
            os.ftruncate(self._descriptor, self._size)  # This trims a torn record.
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self._size + written)
            os.fsync(self._descriptor)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            raise

    def _check_lease(self) -> None:
        if self._lease:
            self._lease.check()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    @property
    def _last_checksum(self) -> int:
        return self.checksums[-1] if self.checksums else 0

    def _refuse_unless_torn(self, line: bytes, *, last: bool) -> None:
        number = len(self.checksums) + 1
        version = re.search(rb'"format": ?(\d+)', line[:100])
        if version and int(version[1]) > FORMAT and (number == 1 or unseal(line, self._last_checksum)):
            raise RunError(
                f"{self.path} has format {int(version[1])}; upgrade mpp-dist, which reads up to {FORMAT}"
            )
        # A write that a crash cut short has no line end, or after a power cut a hole of zeros. A whole line
        # that fails its checksum was acted on, so dropping it could lose a simulation.
        cut_short = not line.endswith(b"\n") or b"\0" in line
        ours = number > 1 or _OPENING.startswith(line.rstrip(b"\0")[: len(_OPENING)])
        if not (last and cut_short and ours):
            raise RunError(
                f"{self.path} is damaged at line {number}, which fails its checksum. Nothing was changed. "
                f"Restore it from a copy, or keep only its first {number - 1} lines to go on from there."
            )
