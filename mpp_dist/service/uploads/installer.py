"""Turns an uploaded archive into a run directory, which appears whole or not at all."""

import asyncio
import contextlib
import re
import secrets
import tempfile
import time
from pathlib import Path
from typing import IO

from mpp_dist.errors import StudyError
from mpp_dist.journal.file import Journal
from mpp_dist.journal.records import begin_record, end_record
from mpp_dist.run.study_source import Flags, StudySource, from_file
from mpp_dist.service.runs.run_requests import RunRequest
from mpp_dist.service.runs.run_supervisor import RunSupervisor
from mpp_dist.service.uploads.archives import Limits, unpack
from mpp_dist.study import Study
from mpp_dist.system import ownership
from mpp_dist.system.atomic import sync_to_disk
from mpp_dist.system.logs import tail
from mpp_dist.system.processes import ChildProcess, describe_exit
from mpp_dist.version import __version__

_STUDY_FOLDER = "study"
_VALIDATION_SECONDS = 60.0
_VALIDATED_AT_ONCE = 4


class UploadInstaller:
    def __init__(self, folder: Path, supervisor: RunSupervisor, limits: Limits, *, runs_here: bool) -> None:
        self.limits = limits
        self._folder, self._supervisor, self._runs_here = folder, supervisor, runs_here
        self._validation_limit = asyncio.Semaphore(_VALIDATED_AT_ONCE)

    def remove_drafts(self) -> None:
        """Remove the unfinished directories of uploads that were interrupted when the service ended."""
        ownership.remove_drafts(self._folder)

    async def accept(self, archive: IO[bytes], study_name: str | None, flags: Flags) -> Path:
        """Create the run and queue it. After a Refusal or a StudyError, nothing is left on disk."""
        draft = ownership.draft_path(self._folder / "upload")
        upload = draft / _STUDY_FOLDER
        async with self._validation_limit:
            draft.mkdir()
            try:
                await asyncio.to_thread(unpack, archive, upload, self.limits)
                file = _find_study(upload, study_name)
                source = await asyncio.to_thread(from_file, file, flags)
                await self._validate(file, draft)
                return await asyncio.to_thread(self._install, draft, source)
            except StudyError as error:
                # The sender knows the files by their names in the archive.
                text = str(error).replace(f"{upload}/", "").replace(str(upload), "the archive")
                raise StudyError(text) from None
            finally:
                await asyncio.to_thread(ownership.remove_new_folder, draft)

    async def _validate(self, file: Path, draft: Path) -> None:
        scratch, verdict = draft / "validation", draft / "validation" / "verdict"
        scratch.mkdir()
        arguments = [str(file), str(scratch), str(verdict), "here" if self._runs_here else "elsewhere"]
        with tempfile.TemporaryFile() as log:
            child = ChildProcess("mpp_dist.service.uploads.validation", arguments, output=log)
            try:
                # A study whose imports take longer than this is accepted, and its coordinator checks it.
                deadline = time.monotonic() + _VALIDATION_SECONDS
                while time.monotonic() < deadline and (code := child.process.poll()) is None:
                    # The study's threads may keep the process from ending.
                    if verdict.exists() and verdict.stat().st_size:
                        break
                    await asyncio.sleep(0.02)
            finally:
                child.end()
            if verdict.exists() and (fault := verdict.read_text(encoding="utf-8").strip()):
                raise StudyError(fault)
            if code is not None and not verdict.exists():
                printed = tail(log, 1000)
                raise StudyError(
                    f"loading the study ended its process ({describe_exit(code)})\n{printed}".strip()
                )
        ownership.remove_new_folder(scratch)

    def _install(self, draft: Path, source: StudySource) -> Path:
        """Start the journal and queue the run. With a journal, every command recognises it while it waits."""
        stem = re.sub(r"[^a-z0-9]+", "-", source.study.name.lower())[:40].strip("-") or "study"
        while (directory := self._folder / f"{stem}-{secrets.token_hex(3)}").exists():
            pass
        file = directory / source.file.relative_to(draft)
        study = Study(folder=file.parent, **source.study.as_table())
        now = time.time()
        context = {"version": __version__, **StudySource(study, file, source.declared).record(directory)}
        with contextlib.closing(Journal(draft)) as journal:
            journal.append(begin_record(study, run=directory.name, time=now, **context))
            journal.append(end_record("not_started", "not started yet", time=now))
            journal.sync()
        # The upload is the study's only copy here, and must survive a power cut as the journal does.
        for path in draft.rglob("*"):
            sync_to_disk(path)
        self._supervisor.enqueue(directory, RunRequest(after=now), draft=draft)
        sync_to_disk(self._folder)
        return directory


def _find_study(upload: Path, name: str | None) -> Path:
    """Find `name` or study.toml at the top of the archive or of its only folder, else the only TOML file."""
    # macOS adds a folder and hidden files of its own.
    top = [path for path in upload.iterdir() if path.name != "__MACOSX" and not path.name.startswith(".")]
    homes = [upload, *(path for path in top if len(top) == 1 and path.is_dir())]
    files = [path for path in sorted(upload.rglob("*")) if path.is_file()]
    for home in homes:
        if (wanted := home / (name or "study.toml")) in files:
            return wanted
    found = [path for path in files if path.suffix == ".toml" and not path.name.startswith(".")]
    if name is None and len(found) == 1:
        return found[0]
    others = ", ".join(str(path.relative_to(upload)) for path in found[:10])
    naming = f"name one of {others} as the study file, as with ?study=FILE"
    advice = naming if found else "pack the folder that holds the study"
    raise StudyError(f"the archive has no {(name or 'study.toml')[:200]} at its top; {advice}")
