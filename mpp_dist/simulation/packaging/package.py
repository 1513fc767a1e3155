"""What is sent to workers, and how a worker finds or unpacks its files and takes a snapshot of the case.

It is apart from `packing`, so that a worker starts without pydantic or numpy.
"""

import hashlib
import os
import shutil
import stat
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from mpp_dist.errors import RunError
from mpp_dist.simulation.job import Case, InstalledJob, Job, stamp
from mpp_dist.simulation.packaging import programs
from mpp_dist.simulation.slot.store import Store
from mpp_dist.system.atomic import publish_folder

MAX_SHIPPED_BYTES = 100 << 20
MAX_SHIPPED_FILES = 10_000
MAX_HASHED_BYTES = 64 << 20
"""A larger file is identified by its size and time, so that no worker reads a whole mesh before it starts."""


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
    point_names: tuple[str, ...] = ()
    """The names of the values that `for_each` gives each point."""

    @cached_property
    def digest(self) -> str:
        """Return a hash that changes whenever anything that a worker uses does."""
        shipped_files = {
            path: (mode, digest_of(data)) for path, (mode, data) in (self.shipped_files or {}).items()
        }
        function = self.job.function
        job = replace(self.job, function=digest_of(function)) if isinstance(function, bytes) else self.job
        return digest_of(repr((job, self.inputs, self.ships, shipped_files)).encode())


@dataclass(frozen=True)
class Bundle:
    """The packages of all of a study's stages, by name."""

    packages: dict[str, Package]
    stage_fingerprints: dict[str, str]
    """A hash of the settings and files on which each stage's results depend. A plain study has none."""

    @property
    def fingerprints(self) -> dict[str, str]:
        """The fingerprints of all the stages' files."""
        return {
            name: mark for package in self.packages.values() for name, mark in package.fingerprints.items()
        }

    @cached_property
    def digest(self) -> str:
        return digest_of(repr({name: package.digest for name, package in self.packages.items()}).encode())


def file_fingerprint(path: Path) -> str:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise OSError(0, "Not a regular file", os.fspath(path))
    if status.st_size > MAX_HASHED_BYTES:
        return f"{status.st_size}@{int(status.st_mtime)}"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def digest_of(data: bytes) -> str:
    """Return the fingerprint that a file with these bytes would have."""
    return hashlib.sha256(data).hexdigest()[:32]


class UnfitHostError(RunError):
    """This host can't run the simulation. The message says why, and `log` has what an import printed."""

    log = ""


def install(package: Package, store: Store, worker: str) -> InstalledJob:
    job, warnings = package.job, {}
    if package.ships and (difference := _difference(package)):
        if package.shipped_files is None:
            raise UnfitHostError(
                f"{difference}, and the study's folder is too large to send (over {MAX_SHIPPED_BYTES:,} "
                f"bytes or {MAX_SHIPPED_FILES:,} files); "
                "put it on a disk that the workers share, or make it smaller"
            )
        if any(os.path.lexists(path) for path in package.shipped_files if path.startswith(f"{job.folder}/")):
            warnings["copy of the study"] = (
                f"{difference}, so on {worker} $MPP_STUDY_DIR is a copy from the run's start, and not "
                f"{job.folder}; stop and resume the run to give every worker the files as they are now"
            )
        job = _relocated(job, _unpack(package.shipped_files, job.folder, store))
    # The coordinator has checked which stages must find their program in the case.
    fault = programs.command_fault(job, on_this_host=True, inherits=bool(job.stage))
    if fault := fault or programs.restart_fault(job):
        raise UnfitHostError(fault)
    store.create()
    shared = str(store.shared.scratch) if store.shared else None
    job = replace(job, env=programs.environment(job))
    installed = InstalledJob(job, str(store.scratch), worker, shared, warnings=warnings)
    if job.case is None or package.job.case is None:
        return installed
    names = (*job.case.copied, *job.case.templates)
    fingerprints = {name: package.inputs[str(Path(package.job.case.folder, name))] for name in names}
    stamps = {name: stamp(Path(job.case.folder, name)) for name in job.case.linked}
    return replace(installed, snapshot=str(_snapshot(job.case, fingerprints, store)), link_stamps=stamps)


def _difference(package: Package) -> str | None:
    """Return how this host's view of the study's files differs from the coordinator's, or None."""
    try:
        status, (inode, changed) = Path(package.job.folder).stat(), package.folder_stamp
        # A clone of the disk has the same inodes, but lacks what was added after it was made.
        is_original = status.st_ino == inode and status.st_ctime_ns >= changed
        # Other files than the inputs may change, such as a log, and in the original folder they may go.
        for path in () if is_original else package.shipped_files or ():
            Path(path).stat()
        for path, fingerprint in package.inputs.items():
            if file_fingerprint(Path(path)) != fingerprint:
                return f"{path} differs from the coordinator's"
    except OSError as error:
        return f"{error.filename} can't be read here"
    return None


def _unpack(shipped_files: dict[str, tuple[int, bytes]], folder: str, store: Store) -> Path:
    """Write each file at its absolute path under a new root, so that `../common` works. Return the root."""

    def fill(root: Path) -> None:
        Path(f"{root}{folder}").mkdir(parents=True, exist_ok=True)
        for name, (mode, data) in shipped_files.items():
            path = Path(f"{root}{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(mode)

    contents = [folder, *((name, mode, digest_of(data)) for name, (mode, data) in shipped_files.items())]
    root = store.inputs / f"study-{digest_of(repr(contents).encode())[:12]}"
    publish_folder(root, fill)
    return root


def _relocated(job: Job, root: Path) -> Job:
    def reference(text: str) -> str:
        return f"{root}{text}" if text.startswith("/") else text

    return replace(
        job,
        folder=f"{root}{job.folder}",
        function=reference(job.function) if isinstance(job.function, str) else job.function,
        parser=job.parser and reference(job.parser),
        import_paths=tuple(f"{root}{path}" for path in job.import_paths),
        sources={f"{root}{path}": source for path, source in job.sources.items()},
        case=job.case and replace(job.case, folder=f"{root}{job.case.folder}"),
    )


def _snapshot(case: Case, fingerprints: dict[str, str], store: Store) -> Path:
    """Return a copy of the case for trials to start from, so that edits to the case don't affect the run."""

    def fill(snapshot: Path) -> None:
        for name, fingerprint in fingerprints.items():
            source, copy = Path(case.folder, name), snapshot / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            if source.is_file():
                shutil.copy2(source, copy)
                copy.chmod(copy.stat().st_mode | stat.S_IWUSR)
            if not copy.exists() or file_fingerprint(copy) != fingerprint:
                raise UnfitHostError(
                    f"{source} has changed since the run started; resume the run to use it as it is now"
                )

    # A chmod +x must take effect on resuming, so modes count too.
    runnable = [name for name in fingerprints if os.access(Path(case.folder, name), os.X_OK)]
    snapshot = store.inputs / f"case-{digest_of(repr((fingerprints, runnable)).encode())[:12]}"
    publish_folder(snapshot, fill)
    return snapshot
