"""Writing files and folders so that a reader, or a crash, sees them whole or not at all."""

import os
from collections.abc import Callable
from pathlib import Path

from mpp_dist.system.ownership import drafting


def replace_file(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Write `data` beside `path`, and rename it into place. A `durable` file also survives a power cut."""
    with drafting(path) as draft:
        with draft.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    if durable:
        sync_folder(path.parent)


def publish_folder(path: Path, fill: Callable[[Path], None]) -> None:
    """Make `path` with `fill`, unless it exists. If several processes race, the first one wins."""
    if path.exists():
        return
    with drafting(path) as draft:
        draft.mkdir(parents=True)
        try:
            fill(draft)
            draft.rename(path)
        except OSError:
            if not path.exists():
                raise


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
