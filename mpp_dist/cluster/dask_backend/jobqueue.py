"""dask-jobqueue's job classes, which know each batch system's directives and commands."""

import importlib
from typing import Any

import dask.config

from mpp_dist.errors import StudyError


def make_job(kind: str, job_class: str, **arguments: Any) -> Any:
    """Return a job of a class such as "slurm.SLURMJob". Nothing is submitted."""
    module, _, name = job_class.partition(".")
    try:
        make = getattr(importlib.import_module(f"dask_jobqueue.{module}"), name)
    except ImportError as error:
        raise StudyError(
            f'cluster.kind = "{kind}" needs dask-jobqueue; run `pip install "mpp-dist[hpc]"`'
        ) from error
    # Without a wall time the queue's own applies, not the library's half hour.
    with dask.config.set({f"jobqueue.{kind}.{key}": None for key in ("walltime", "log-directory")}):
        return make(name="worker", processes=1, **arguments)
