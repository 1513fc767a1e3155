"""Packs a study's folder, on the client, into the archive that the service accepts."""

import os
import stat
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mpp_dist.errors import StudyError
from mpp_dist.journal.file import JOURNAL
from mpp_dist.service.uploads.archives import Limits
from mpp_dist.simulation.job import TEMPLATE_SUFFIX
from mpp_dist.simulation.packaging.case import walk
from mpp_dist.study import Study


def bundle(study: Study, file: Path, archive: IO[bytes], limits: Limits) -> None:
    """Write the folder as a tar.gz, under its own name, since that may be the study's.

    Links are replaced by their targets. Runs, environments and hidden files outside the case are left out.
    """
    top = Path(study.folder.name.lstrip(".") or "study")
    try:
        members = _members(study, file, limits)
        with tarfile.open(fileobj=archive, mode="w:gz", compresslevel=6, dereference=True) as tar:
            for path in members:
                source = _target_template(path) or path
                name = f"{top / path.relative_to(study.folder)}{'' if source is path else TEMPLATE_SUFFIX}"
                tar.add(source.resolve(), name, recursive=False)
                if archive.tell() > limits.upload_bytes:
                    raise limits.too_large()
    except OSError as error:
        raise StudyError(f"can't pack {error.filename or study.folder}: {error.strerror}") from None


def _members(study: Study, file: Path, limits: Limits) -> list[Path]:
    members: dict[Path, None] = {}
    size = 0
    for path in _files(study, file):
        status = (_target_template(path) or path).stat()
        if path not in members and (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            members[path] = None
            size += status.st_size if stat.S_ISREG(status.st_mode) else 0
            if size > limits.unpacked_bytes:
                raise limits.too_large(unpacked=True)
            if len(members) > limits.files:
                raise limits.too_many()
    return list(members)


def _files(study: Study, file: Path) -> Iterator[Path]:
    folder, simulation = study.folder, study.simulation
    case = _path_in_folder(folder, "simulation.case", simulation.case)
    start = _path_in_folder(folder, "start.from", study.start.source if study.start else None)
    named = [folder / file.name, start / JOURNAL if start and start.is_dir() else start]
    for key in ("function", "parser", "valid"):
        if (module := (getattr(simulation, key) or "").rpartition(":")[0]).endswith(".py"):
            named.append(_path_in_folder(folder, f"simulation.{key}", module))

    def is_left_out(path: Path) -> bool:
        hidden = path.name.startswith(".") and not (case and path.is_relative_to(case))
        if case and path.is_relative_to(case) and not (path.exists() or _target_template(path)):
            raise StudyError(
                f"{path} links to a file that doesn't exist yet, and the service takes no links; "
                "make the link in the command, with ln -s"
            )
        return hidden or path == folder / "runs" or not (path.exists() or _target_template(path))

    yield from walk(folder, is_left_out)
    yield from (path for path in named if path and path.exists())


def _target_template(path: Path) -> Path | None:
    """Return the template that renders a link's target. Sent in the link's place, it gives the same text."""
    template = Path(os.path.realpath(path) + TEMPLATE_SUFFIX)
    return template if path.is_symlink() and template.is_file() else None


def _path_in_folder(folder: Path, key: str, value: str | None) -> Path | None:
    """Resolve a study's relative path. Return None for an absolute one, which is on the service's host."""
    if value is None or Path(value).expanduser().is_absolute():
        return None
    path = Path(os.path.normpath(folder / value))
    if not path.is_relative_to(folder):
        raise StudyError(
            f"{key}: {value} is outside the study's folder, and only that is sent; "
            "link or copy it into the folder, or give its absolute path on the service's machine"
        )
    return path
