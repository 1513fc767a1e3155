"""The job script. All jobs of a run have the same one, and it holds no secret."""

import base64
import hashlib
import os
import shlex
import sys
from pathlib import Path

from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import BatchSystem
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
    settings = study.cluster
    worker = [
        str(Path(settings.python or sys.executable).expanduser()),
        *("-P", "-m", "mpp_dist.cluster.providers.batch.worker"),
        *("--kind", settings.kind, "--cores", str(settings.job_cores)),
        *("--cores-per-simulation", str(settings.cores_per_simulation)),
        *(("--nodes-per-simulation", str(settings.nodes_per_simulation)) if settings.job_nodes > 1 else ()),
        *(("--in-steps",) if _uses_srun(study) else ()),
        *("--patience", f"{settings.lost_after:g}", "--contact", str(directory / JOBS_FOLDER / CONTACT_FILE)),
    ]
    time_left = f" --time-left $(({settings.walltime:.0f} - SECONDS))" if settings.walltime else ""
    lines = [
        *("#!/bin/bash", batch_system(study, directory).header, ""),
        f"# A worker of mpp-dist {__version__}.",
        f"cd {shlex.quote(str(study.folder))}",
        *(settings.setup or ()),
        f"exec {shlex.join(worker)}{time_left}",
    ]
    return "\n".join(lines) + "\n"


def _uses_srun(study: Study) -> bool:
    lines = (study.cluster.launcher, study.simulation.command, study.simulation.restart)
    return study.cluster.kind == "slurm" and any("srun" in line for line in lines if line)


def batch_system(study: Study, directory: Path) -> BatchSystem:
    return SYSTEMS[study.cluster.kind](study.cluster, job_name(directory))
