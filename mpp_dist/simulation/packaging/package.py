"""What is sent to workers. It is apart from `packing`, so that a worker starts without pydantic or numpy."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from mpp_dist.simulation.job import Job
from mpp_dist.simulation.packaging import files

MAX_SHIPPED_BYTES = 100 << 20
MAX_SHIPPED_FILES = 10_000


@dataclass(frozen=True)
class Package:
    """What workers get. It is plain data, so that a scheduler can unpickle it without the user's code."""

    job: Job
    fingerprints: dict[str, str]
    """The fingerprint of each of the simulation's files, by its path from the study's folder."""
    inputs: dict[str, str] = field(repr=False)
    """The fingerprint of each of those files, by its absolute path."""
    ships: bool
    shipped_files: dict[str, tuple[int, bytes]] | None = field(repr=False)
    """Each shipped file's mode and content, by absolute path. It is None if nothing is shipped."""
    left_out: tuple[str, ...]
    """Old results in the case, which no work directory gets."""
    template_names: frozenset[str]
    folder_stamp: tuple[int, int] = (0, 0)
    """The inode number of the study's folder, and the time of its last change before it was packed."""

    @cached_property
    def digest(self) -> str:
        """Return a hash that changes whenever anything that a worker uses does."""
        shipped_files = {
            path: (mode, files.digest(data)) for path, (mode, data) in (self.shipped_files or {}).items()
        }
        function = self.job.function
        job = replace(self.job, function=files.digest(function)) if isinstance(function, bytes) else self.job
        return files.digest(repr((job, self.inputs, self.ships, shipped_files)).encode())
