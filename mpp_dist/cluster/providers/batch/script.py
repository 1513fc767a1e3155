"""The job script. All jobs of a pool have the same one, and it holds no secret."""

import base64
import hashlib
import os
import shlex
import sys
from pathlib import Path

from mpp_dist.cluster.providers.batch.pools import JobPool, job_pools
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import BatchSystem
from mpp_dist.study import Study
from mpp_dist.version import __version__

JOBS_FOLDER = "jobs"
CONTACT_FILE = "contact.json"
_STAGES_FOLDER = "stages"


def job_name(directory: Path, pool: str = "") -> str:
    """Return a name of the ten characters that `qstat` shows. Each pool and copy of a run has its own."""
    digest = hashlib.sha256(os.fsencode(f"{directory}\0{pool}" if pool else directory)).digest()
    return f"mpp-{base64.b32encode(digest).decode().lower()[:6]}"


def script_file(directory: Path, pool: str) -> Path:
    """Return where a pool's script is saved, which happens before its first job is submitted."""
    return directory / JOBS_FOLDER / (f"{_STAGES_FOLDER}/{pool}.sh" if pool else "job.sh")


def saved_pools(directory: Path) -> set[str]:
    """Return the names of the pools for which this run may ever have submitted a job."""
    names = {"", *(file.stem for file in (directory / JOBS_FOLDER / _STAGES_FOLDER).glob("*.sh"))}
    return {name for name in names if script_file(directory, name).exists()}


def job_script(study: Study, directory: Path, pool: JobPool | None = None) -> str:
    """Return the script of a pool's jobs, by default the first's. This needs no batch system."""
    pools = job_pools(study)
    pool = pool or pools[0]
    settings = pool.settings
    widest = max((study.pipeline[stage].shape[0] for stage in pool.stages), default=1)
    worker = [
        str(Path(settings.python or sys.executable).expanduser()),
        *("-P", "-m", "mpp_dist.cluster.providers.batch.worker"),
        *("--kind", settings.kind, "--cores", str(settings.job_cores)),
        *("--cores-per-simulation", str(widest)),
        *(("--nodes-per-simulation", str(settings.nodes_per_simulation)) if settings.job_nodes > 1 else ()),
        *(("--in-steps",) if _uses_srun(study, pool) else ()),
        *(("--stages", *pool.stages) if len(pools) > 1 else ()),
        *("--patience", f"{settings.lost_after:g}", "--contact", str(directory / JOBS_FOLDER / CONTACT_FILE)),
    ]
    time_left = f" --time-left $(({settings.walltime:.0f} - SECONDS))" if settings.walltime else ""
    lines = [
        *("#!/bin/bash", batch_system(pool, directory).header, ""),
        f"# A worker of mpp-dist {__version__}.",
        f"cd {shlex.quote(str(study.folder))}",
        *(settings.setup or ()),
        f"exec {shlex.join(worker)}{time_left}",
    ]
    return "\n".join(lines) + "\n"


def _uses_srun(study: Study, pool: JobPool) -> bool:
    simulations = [study.pipeline[stage].simulation for stage in pool.stages]
    lines = [study.cluster.launcher, *(line for each in simulations for line in (each.command, each.restart))]
    return study.cluster.kind == "slurm" and any("srun" in line for line in lines if line)


def batch_system(pool: JobPool, directory: Path) -> BatchSystem:
    return SYSTEMS[pool.settings.kind](pool.settings, job_name(directory, pool.name))
