"""Lists and fingerprints the study's files."""

import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from mpp_dist.errors import StudyError
from mpp_dist.simulation.slot.store import STORE_FOLDER

MAX_HASHED_BYTES = 64 << 20
"""A larger file is identified by its size and time, so that no worker reads a whole mesh before it starts."""

_NEVER_INPUTS = ("__pycache__", ".git", ".hg", ".svn")
_RUN_OR_ENVIRONMENT_MARKERS = ("journal.jsonl", f"{STORE_FOLDER}/outcomes", "pyvenv.cfg", "conda-meta")


def walk(root: Path, skip: Callable[[Path], bool], above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield every folder and file below `root`, parents first. Follow links; skip runs and environments."""
    above = (*above, root.resolve())
    for path in sorted(root.iterdir()):
        if path.name in _NEVER_INPUTS or skip(path):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() in above:
            raise StudyError(f"{path} links back to a folder above it; remove the link")
        elif not is_skipped(path, lambda _: False):
            yield path
            yield from walk(path, skip, above)


def is_skipped(folder: Path, skip: Callable[[Path], bool]) -> bool:
    """Return whether `walk` stays out of this folder."""
    marked = any((folder / mark).exists() for mark in _RUN_OR_ENVIRONMENT_MARKERS)
    return marked or folder.name in _NEVER_INPUTS or skip(folder)


def fingerprint(path: Path) -> str:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise OSError(0, "Not a regular file", os.fspath(path))
    if status.st_size > MAX_HASHED_BYTES:
        return f"{status.st_size}@{int(status.st_mtime)}"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def digest(data: bytes) -> str:
    """Return the fingerprint that a file with these bytes would have."""
    return hashlib.sha256(data).hexdigest()[:32]


def matches(name: str, pattern: str) -> bool:
    """Return whether `pattern` matches this relative path or a folder above it. `**` matches any folders."""
    return _matches(PurePosixPath(name).parts, PurePosixPath(pattern).parts)


def _matches(parts: tuple[str, ...], pattern: tuple[str, ...]) -> bool:
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[start:], pattern[1:]) for start in range(len(parts) + 1))
    fits = bool(parts) and (parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0]))
    return fits and _matches(parts[1:], pattern[1:])
