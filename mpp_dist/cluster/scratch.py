"""Where on a worker's disk a run keeps its work directories and finished outcomes."""

import os
import tempfile
from pathlib import Path

from mpp_dist.journal.directory import RUN_FILE


def choose_scratch(
    run: str, *, directory: str, scratch: str | None, folder: str, marker: str = RUN_FILE
) -> Path:
    """Return the study's `scratch`, else the run directory if it is visible, else a private temporary one.

    The choice is the same after a restart, so that a new worker finds what the old one finished.
    """
    if scratch is not None:
        expanded = os.path.expandvars(scratch)
        if "$" in expanded:
            raise OSError(
                f"scratch = {scratch!r} names an environment variable that is not set on this worker"
            )
        return Path(folder, Path(expanded).expanduser(), f"mpp-{run}")
    try:
        if run.encode() in Path(directory, marker).read_bytes() and os.access(directory, os.W_OK):
            return Path(directory)
    except OSError:
        pass
    return private_folder() / run


def private_folder() -> Path:
    """Return this user's folder in the host's temporary directory."""
    private = Path(tempfile.gettempdir(), f"mpp-dist-{os.getuid()}")
    private.mkdir(mode=0o700, exist_ok=True)
    if private.lstat().st_uid != os.getuid():
        raise OSError(f"{private} belongs to another user; set scratch under [cluster]")
    return private
