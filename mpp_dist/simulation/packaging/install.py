"""Finds or unpacks the study's files on a worker, and takes a snapshot of the case for the run."""

import os
import shutil
import stat
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import RunError
from mpp_dist.simulation.job import Case, InstalledJob, Job
from mpp_dist.simulation.packaging import files, programs
from mpp_dist.simulation.packaging.package import MAX_SHIPPED_BYTES, MAX_SHIPPED_FILES, Package
from mpp_dist.simulation.slot.store import Store
from mpp_dist.simulation.slot.workdir import stamp
from mpp_dist.system.atomic import publish_folder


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
        if any(
            os.path.lexists(path) for path in package.shipped_files if Path(path).is_relative_to(job.folder)
        ):
            warnings["copy of the study"] = (
                f"{difference}, so on {worker} $MPP_STUDY_DIR is a copy from the run's start, and not "
                f"{job.folder}; stop and resume the run to give every worker the files as they are now"
            )
        job = _relocated(job, _unpack(package.shipped_files, job.folder, store))
    if fault := programs.command_fault(job, on_this_host=True) or programs.restart_fault(job):
        raise UnfitHostError(fault)
    store.create()
    shared = str(store.shared.scratch) if store.shared else None
    job = replace(job, env=programs.environment(job))
    installed = InstalledJob(job, str(store.scratch), worker, shared, warnings=warnings)
    if job.case is None or package.job.case is None:
        return installed
    fingerprints = {
        name: package.inputs[str(Path(package.job.case.folder, name))] for name in _snapshot_names(job.case)
    }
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
            if files.fingerprint(Path(path)) != fingerprint:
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

    contents = [folder, *((name, mode, files.digest(data)) for name, (mode, data) in shipped_files.items())]
    root = store.inputs / f"study-{files.digest(repr(contents).encode())[:12]}"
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


def _snapshot_names(case: Case) -> tuple[str, ...]:
    return (*case.copied, *case.templates)


def _snapshot(case: Case, fingerprints: dict[str, str], store: Store) -> Path:
    """Return a copy of the case for trials to start from, so that edits to the case don't affect the run."""

    def fill(snapshot: Path) -> None:
        for name, fingerprint in fingerprints.items():
            source, copy = Path(case.folder, name), snapshot / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            if source.is_file():
                shutil.copy2(source, copy)
                copy.chmod(copy.stat().st_mode | stat.S_IWUSR)
            if not copy.exists() or files.fingerprint(copy) != fingerprint:
                raise UnfitHostError(
                    f"{source} has changed since the run started; resume the run to use it as it is now"
                )

    # A chmod +x must take effect on resuming, so modes count too.
    runnable = [name for name in fingerprints if _is_executable(Path(case.folder, name))]
    snapshot = store.inputs / f"case-{files.digest(repr((fingerprints, runnable)).encode())[:12]}"
    publish_folder(snapshot, fill)
    return snapshot


def _is_executable(path: Path) -> bool:
    return path.exists() and bool(path.stat().st_mode & stat.S_IXUSR)
