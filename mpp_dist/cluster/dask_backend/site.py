"""What Dask knows of this site: the machine's cores, and each batch system's directives and settings."""

import importlib
from typing import Any

import dask.config
from dask.system import CPU_COUNT

from mpp_dist.errors import StudyError

_IGNORED_SETTINGS = ("walltime", "log-directory", "job-extra", "header-skip")
"""Without a wall time the queue's own applies, not the library's half hour. The rest would edit our lines."""


def default_slots(cores_per_simulation: int = 1) -> int:
    """Return how many simulations fit in the cores that this process's cgroup and CPU affinity allow."""
    return max(1, int(CPU_COUNT) // cores_per_simulation)


def job_header(kind: str, job_class: str, **arguments: Any) -> str:
    """Return the directives that a class such as "slurm.SLURMJob" writes. Nothing is submitted.

    The class's worker command is not used, because that worker neither rejoins a scheduler nor knows its wall
    time. An argument that is None takes its value from the site's `jobqueue.yaml`.
    """
    module, _, name = job_class.partition(".")
    try:
        make = getattr(importlib.import_module(f"dask_jobqueue.{module}"), name)
    except ImportError as error:
        raise StudyError(
            f'cluster.kind = "{kind}" needs dask-jobqueue; run `pip install "mpp-dist[hpc]"`'
        ) from error
    with dask.config.set({f"jobqueue.{kind}.{key}": None for key in _IGNORED_SETTINGS}):
        return str(make(name="worker", processes=1, memory=1, **arguments).job_header)


def site_setting(kind: str, key: str) -> Any:
    return dask.config.get(f"jobqueue.{kind}.{key}", None)
