"""The job script. All jobs of a run have the same one, and it holds no secret."""

import base64
import hashlib
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from mpp_dist.cluster.dask_backend.jobqueue import make_job
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.study import Study
from mpp_dist.version import __version__

JOBS_FOLDER = "jobs"
CONTACT_FILE = "contact.json"


def job_name(directory: Path) -> str:
    """Return a name of the ten characters that `qstat` shows. A copy of a run gets another name."""
    digest = hashlib.sha256(os.fsencode(directory)).digest()
    return f"mpp-{base64.b32encode(digest).decode().lower()[:6]}"


def job_script(study: Study, directory: Path) -> str:
    """Return the script that a run in `directory` submits. This writes nothing and needs no batch system."""
    settings, job = study.cluster, jobqueue_job(study, directory)
    worker = [
        str(Path(settings.python or sys.executable).expanduser()),
        *("-P", "-m", "mpp_dist.cluster.providers.batch.worker"),
        *("--kind", settings.kind, "--cores", str(settings.job_cores)),
        *("--patience", f"{settings.lost_after:g}", "--contact", str(directory / JOBS_FOLDER / CONTACT_FILE)),
    ]
    time_left = f" --time-left $(({settings.walltime:.0f} - SECONDS))" if settings.walltime else ""
    lines = [
        *("#!/bin/bash", job.job_header, ""),
        f"# A worker of mpp-dist {__version__}.",
        f"cd {shlex.quote(str(study.folder))}",
        *(settings.setup or ()),
        f"exec {shlex.join(worker)}{time_left}",
    ]
    return "\n".join(lines) + "\n"


def jobqueue_job(study: Study, directory: Path) -> Any:
    """Return dask-jobqueue's job object, which supplies the directives and the commands.

    Its worker command is not used, because that worker neither rejoins a scheduler nor knows its wall time.
    """
    settings, system = study.cluster, SYSTEMS[study.cluster.kind]
    arguments = system.arguments(settings)
    arguments["job_extra_directives"] += settings.options or ()
    arguments |= {"queue": settings.queue, "cores": settings.job_cores, "memory": settings.job_bytes or 1}
    return make_job(settings.kind, system.job_class, job_name=job_name(directory), **arguments)
