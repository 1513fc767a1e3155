"""The rule that we remove only what we made and recorded. No other module deletes anything.

There are three kinds of record:

- A folder that others may enter, such as a work directory, has a `fingerprint` of what we left in it.
- A draft has a random name of a form that only `draft_path` gives.
- A control file, such as `stop`, has a reserved name in a folder that is known to be ours.
"""

import contextlib
import errno
import hashlib
import itertools
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

_DRAFT = re.compile(r"\..+\.mpp-[0-9a-f]{12}\.tmp")
_NOT_EMPTY = (errno.ENOTEMPTY, errno.EEXIST, errno.EPERM)
"""The errors for a folder that is not empty. SFTP has no code for it, and sshfs gives EPERM."""
_LISTING_SECONDS = 65.0
"""NFS may serve a folder's listing from its cache for a minute."""


def make_new_folder(path: Path) -> Path:
    """Make an empty folder and return it. If `path` is taken, the name ends in -2, -3 and so on."""
    for number in itertools.count(1):
        folder = path if number == 1 else path.with_name(f"{path.name}-{number}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def fingerprint(folder: Path) -> str:
    """Return a hash of every name, size and time of change below a folder. Links are not followed."""
    digest, pending = hashlib.sha256(), [str(folder)]
    while pending:
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in sorted(entries, key=lambda entry: entry.name):
                digest.update(os.fsencode(entry.path.removeprefix(str(folder))))
                if entry.is_dir(follow_symlinks=False):
                    pending.append(entry.path)
                else:
                    # Times are in whole seconds, because two mounts of one disk may round differently.
                    status = entry.stat(follow_symlinks=False)
                    digest.update(b"\0%d %d\0" % (status.st_size, status.st_mtime))
    return digest.hexdigest()[:32]


def remove_if_unchanged(folder: Path, recorded: str) -> bool:
    """Remove a folder that still has its `recorded` fingerprint, and return whether it is gone.

    If someone has added or edited anything, the whole folder stays: their work may need the rest.
    """
    if not folder.is_symlink() and fingerprint(folder) == recorded:
        _remove(folder)
    return not os.path.lexists(folder)


def remove_new_folder(folder: Path) -> None:
    """Remove a folder that this process got from `make_new_folder`, and has been using ever since."""
    _remove(folder)


def remove_own_copy(path: Path) -> None:
    """Remove a file or link that this process has just put into a folder from `make_new_folder`."""
    path.unlink()


def draft_path(path: Path) -> Path:
    """Return a new hidden name beside `path`, under which a file or folder can be built."""
    return path.with_name(f".{path.name[:50]}.mpp-{os.urandom(6).hex()}.tmp")


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a `draft_path`, and afterwards remove whatever still has that name."""
    draft = draft_path(path)
    try:
        yield draft
    finally:
        _remove(draft)


def remove_drafts(folder: Path) -> None:
    """Remove the drafts that a crash left in a folder. The caller must be its only writer."""
    for path in folder.iterdir():
        if _DRAFT.fullmatch(path.name):
            _remove(path)


def remove_control_file(path: Path) -> None:
    """Remove a file whose name is reserved for us. The caller has made sure that the folder is ours."""
    path.unlink(missing_ok=True)


def remove_control_folder(folder: Path) -> None:
    """Remove a folder whose name is reserved for us, with all in it. Raises OSError if it stays.

    The file server has the last word, since this host may have cached a listing that lacks a new file.
    """
    deadline = time.monotonic() + _LISTING_SECONDS
    while True:
        try:
            folder.rmdir()
            return
        except FileNotFoundError:
            return
        except OSError as error:
            if error.errno not in _NOT_EMPTY or time.monotonic() > deadline:
                raise
        _remove(folder)
        if os.path.lexists(folder):
            time.sleep(0.2)


def _remove(path: Path) -> None:
    """Delete as much as possible, read-only folders included, and never follow a link."""
    if path.is_symlink() or not path.is_dir():
        with contextlib.suppress(OSError):
            path.unlink()
        return
    shutil.rmtree(path, ignore_errors=True)
    if path.exists():
        _make_writable(path)
        shutil.rmtree(path, ignore_errors=True)


def _make_writable(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.chmod(0o700)
        for entry in folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                _make_writable(entry)
