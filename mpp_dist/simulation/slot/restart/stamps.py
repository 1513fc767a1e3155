"""Notes the state of a work directory's files, to tell later which have been written and from where."""

import contextlib
import os
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from mpp_dist.simulation.readers.phrases import matching_files

Stamps = dict[str, list[int]]
"""Each file's size and time of change, by its relative path. Some also have a checksum of their end."""

_END_BYTES = 1024


def stamps_of(
    folder: Path, between_folders: Callable[[], None] = lambda: None, *, uncached: bool = False
) -> Stamps:
    """Return the stamps of all files below a folder. Links are followed only to files.

    With `uncached`, each file is opened first, which makes NFS ask its server (close-to-open, nfs(5)).
    """
    stamps: Stamps = {}
    pending, prefix = [str(folder)], f"{folder}/"
    while pending:
        between_folders()
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
                    elif entry.is_file():
                        if uncached:
                            with contextlib.suppress(PermissionError):
                                os.close(os.open(entry, os.O_RDONLY))
                        status = entry.stat()
                        stamps[entry.path.removeprefix(prefix)] = [status.st_size, status.st_mtime_ns]
    return stamps


def add_checksums(stamps: Stamps, folder: Path, patterns: Iterable[str]) -> None:
    """Add a checksum for the files that match, so that appending to them can be told from replacing them."""
    for path in {path for pattern in patterns for path in matching_files(folder, pattern)}:
        if stamp := stamps.get(str(path.relative_to(folder))):
            with contextlib.suppress(OSError):
                stamp[2:] = [_checksum_before(path, stamp[0])]


def is_unchanged(now: list[int] | None, before: list[int] | None) -> bool:
    """Compare two stamps. Times count in whole seconds, as two mounts of one disk may round differently.

    That is fine enough, because a restart comes only after its directory has been quiet for a second.
    """
    return bool(now and before and now[0] == before[0] and now[1] // 10**9 == before[1] // 10**9)


def first_new_byte(path: Path, before: list[int] | None) -> int:
    """Return a file's size `before`, if it has only been appended to since, and otherwise 0."""
    if before is None:
        return 0
    size, status = before[0], path.stat()
    if status.st_size == size:
        # The same text may have been written anew.
        return size if is_unchanged([size, status.st_mtime_ns], before) else 0
    return size if status.st_size > size and before[2:] == [_checksum_before(path, size)] else 0


def _checksum_before(path: Path, end: int) -> int:
    with path.open("rb") as file:
        return zlib.crc32(file.read(end - file.seek(max(0, end - _END_BYTES))))
