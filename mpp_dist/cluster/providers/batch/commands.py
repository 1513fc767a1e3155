"""The batch system's three commands: submit, list and cancel. Any of them may take minutes, or fail."""

import asyncio
import contextlib
import getpass
import os
import pwd
import re
import shlex
import shutil
from collections.abc import Collection
from pathlib import Path

from mpp_dist.cluster.providers.batch.script import JOBS_FOLDER, job_name, job_script, jobqueue_job
from mpp_dist.cluster.providers.batch.systems import SYSTEMS, ListedJob
from mpp_dist.errors import RunError, StudyError
from mpp_dist.study import Study
from mpp_dist.system.logs import tail
from mpp_dist.system.processes import kill_group

_TIMEOUT = 120.0
_LOG_BYTES = 4000
_LOG_LINES = 20
_SLURM_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")


class CommandError(RunError):
    """The batch system refused, or did not answer."""


class BatchQueue:
    """Manages one run's jobs. They are found by their name, so a resumed run needs no record of them."""

    def __init__(self, study: Study, directory: Path) -> None:
        job = jobqueue_job(study, directory)
        self.folder = directory / JOBS_FOLDER
        self.script = job_script(study, directory)
        self.name = job_name(directory)
        self._system = SYSTEMS[study.cluster.kind]
        self._submit, self._cancel = shlex.split(job.submit_command), shlex.split(job.cancel_command)
        self._id_pattern: str = job.job_id_regexp
        for program in (self._submit[0], self._system.listing[0], self._cancel[0]):
            if shutil.which(program) is None:
                raise StudyError(
                    f'cluster.kind = "{study.cluster.kind}", but this machine has no `{program}`; '
                    "run the study on the cluster's login node, or here with --local"
                )

    async def submit(self) -> str:
        answer = await self._call(self._submit, stdin=self.script)
        # Sites print banners first, with numbers of their own.
        for line in reversed(answer.splitlines()):
            if found := re.search(self._id_pattern, line):
                return found["job_id"]
        raise CommandError(f"{self._submit[0]} gave no job id: {answer.strip()!r:.300}")

    async def list(self) -> dict[str, ListedJob]:
        listing = await self._call([*self._system.listing, _user()])
        return {job.id: job for job in self._system.parse(listing, self.name)}

    async def cancel(self, ids: Collection[str]) -> None:
        """Cancel jobs. Errors are ignored, as some systems report an ended job. The next listing checks."""
        if ids:
            with contextlib.suppress(CommandError):
                await self._call([*self._cancel, *sorted(ids)])

    def log(self, job_id: str) -> tuple[Path, str] | None:
        """Return the path and the last lines of a job's log, or None if the job has not started."""
        for file in (self.folder / f"{job_id}.log", self.folder / f"{self.name}.o{job_id}"):
            with contextlib.suppress(OSError):
                return file, tail(file, _LOG_BYTES, _LOG_LINES)
        return None

    async def _call(self, command: Collection[str], stdin: str = "") -> str:
        program, pipe = next(iter(command)), asyncio.subprocess.PIPE
        try:
            # It gets its own session, so that Ctrl-C can't end the command that cancels the jobs.
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
                cwd=self.folder,
                env=_environment(),
                start_new_session=True,
            )
        except OSError as error:
            raise CommandError(f"{program} can't be started: {error}") from None
        try:
            streams = await asyncio.wait_for(process.communicate(os.fsencode(stdin)), _TIMEOUT)
        except TimeoutError:
            raise CommandError(f"{program} gave no answer for {_TIMEOUT:g} s") from None
        finally:
            if process.returncode is None:
                kill_group(process.pid)
                await process.wait()
        out, err = (stream.decode(errors="replace") for stream in streams)
        if process.returncode and "No unfinished job" not in out + err:  # LSF fails on an empty queue.
            raise CommandError(f"{program} failed: {' '.join((err or out).split())[-600:]}")
        return out


def _user() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return getpass.getuser()


def _environment() -> dict[str, str]:
    """Return the environment without variables that filter listings, rename jobs or pass on an allocation."""
    unwanted: tuple[str, ...] = ("SQUEUE_", "SCANCEL_", "SBATCH_JOB_NAME", "LSB_BJOBS_FORMAT")
    if "SLURM_JOB_ID" in os.environ:
        unwanted += ("SLURM_",)
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(unwanted) or name.startswith(_SLURM_SITE_VARIABLES)
    }
