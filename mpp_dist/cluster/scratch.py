"""Where on a worker's disk a run keeps its work directories and finished outcomes."""

import os
import tempfile
from pathlib import Path

from mpp_dist.journal.directory import RUN_FILE
from mpp_dist.simulation.slot.store import Store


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
    return _if_visible(run, directory, marker) or private_folder() / run


def choose_store(
    run: str, *, directory: str, scratch: str | None, folder: str, marker: str = RUN_FILE
) -> Store:
    """Return a worker's store, which copies its outcomes to the run directory if that is visible."""
    chosen = choose_scratch(run, directory=directory, scratch=scratch, folder=folder, marker=marker)
    # `mpp check` has another marker, and no journal to collect copies for.
    return Store(chosen, _if_visible(run, directory, RUN_FILE))


def _if_visible(run: str, directory: str, marker: str) -> Path | None:
    try:
        is_ours = run.encode() in Path(directory, marker).read_bytes()
    except OSError:
        return None
    return Path(directory) if is_ours and os.access(directory, os.W_OK) else None


def private_folder() -> Path:
    """Return this user's folder in the host's temporary directory."""
    private = Path(tempfile.gettempdir(), f"mpp-dist-{os.getuid()}")
    private.mkdir(mode=0o700, exist_ok=True)
    if private.lstat().st_uid != os.getuid():
        raise OSError(f"{private} belongs to another user; set scratch under [cluster]")
    return private
