"""What differs between batch systems and is missing from dask-jobqueue, such as how to list a queue."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mpp_dist.formats.durations import format_clock
from mpp_dist.study.cluster import ClusterSettings

State = Literal["queued", "running", "stuck", "ending"]


class ListedJob(NamedTuple):
    """A job in the queue. One that is `stuck` will never start by itself."""

    id: str
    state: State
    reason: str = ""


@dataclass(frozen=True)
class BatchSystem:
    job_class: str
    """The name of dask-jobqueue's class for this system."""
    arguments: Callable[[ClusterSettings], dict[str, Any]]
    """Returns the keyword arguments for that class."""
    id_variable: str
    listing: tuple[str, ...]
    """The command that lists a user's jobs, without the user's name."""
    state_column: int
    states: dict[State, str]
    """A pattern for the system's codes of each state. A code that matches none means that the job runs."""
    reason_column: int | None = None

    def parse(self, listing: str, name: str) -> Iterator[ListedJob]:
        """Yield the jobs in a listing that have this name."""
        for words in map(str.split, listing.splitlines()):
            if name in words and (job_id := job_number(words[0])):
                code = words[self.state_column]
                states = (state for state, pattern in self.states.items() if re.fullmatch(pattern, code))
                reason = " ".join(words[self.reason_column :]) if self.reason_column else ""
                yield ListedJob(job_id, next(states, "running"), "" if reason == "None" else reason)


def job_number(job_id: str) -> str:
    """Return the number that starts a job id. PBS appends its server's name, which its listing truncates."""
    return number[0] if (number := re.match(r"\d+", job_id)) else ""


def _clock(seconds: float | None) -> str | None:
    return None if seconds is None else format_clock(seconds)


def _has(settings: ClusterSettings, pattern: str) -> bool:
    return any(re.search(pattern, option) for option in settings.options or ())


def _slurm(settings: ClusterSettings) -> dict[str, Any]:
    return {
        "account": settings.account,
        "walltime": _clock(settings.walltime),
        "job_mem": f"{math.ceil((settings.job_bytes or 0) / 2**20)}M",
        "job_directives_skip": [] if settings.memory else ["--mem="],
        "job_extra_directives": ["-o %j.log"],
    }


def _pbs(settings: ClusterSettings) -> dict[str, Any]:
    return {
        "account": settings.account,
        "walltime": _clock(settings.walltime),
        "resource_spec": None if settings.memory else f"select=1:ncpus={settings.job_cores}",
        "job_directives_skip": ["select="] if _has(settings, r"\b(select|nodes)=") else [],
        "job_extra_directives": ["-j oe"],
    }


def _sge(settings: ClusterSettings) -> dict[str, Any]:
    cores, size = settings.job_cores, settings.job_bytes
    parallel = [f"-pe smp {cores}"] if cores > 1 and not _has(settings, r"^-pe\b") else []
    return {
        "project": settings.account,
        "walltime": _clock(settings.walltime),
        # SGE counts memory for each core, and ignores a script's first line.
        "resource_spec": size and f"mem_free={math.ceil(size / cores / 2**20)}M",
        "job_extra_directives": ["-S /bin/bash", *parallel],
    }


def _lsf(settings: ClusterSettings) -> dict[str, Any]:
    minutes = math.ceil((settings.walltime or 0) / 60)
    return {
        "project": settings.account,
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}" if minutes else None,
        "job_directives_skip": [] if settings.memory else ["#BSUB -M "],
        "job_extra_directives": ["-o %J.log"],
    }


SYSTEMS = {
    "slurm": BatchSystem(
        "slurm.SLURMJob",
        _slurm,
        "SLURM_JOB_ID",
        ("squeue", "--all", "--noheader", "--format=%i %j %T %r", "--user"),
        state_column=2,
        states={"queued": "PENDING|CONFIGURING|REQUEUE.*", "stuck": "SPECIAL_EXIT", "ending": "COMPLETING"},
        reason_column=3,
    ),
    "pbs": BatchSystem(
        "pbs.PBSJob",
        _pbs,
        "PBS_JOBID",
        ("qstat", "-u"),
        state_column=-2,
        states={"queued": "[QHWT]", "ending": "[CEF]"},
    ),
    "sge": BatchSystem(
        "sge.SGEJob",
        _sge,
        "JOB_ID",
        ("qstat", "-u"),
        state_column=4,
        states={"stuck": "E.*", "ending": "d.*", "queued": ".*q.*"},
    ),
    "lsf": BatchSystem(
        "lsf.LSFJob",
        _lsf,
        "LSB_JOBID",
        ("bjobs", "-w", "-u"),
        state_column=2,
        states={"queued": "PEND|PSUSP|WAIT|PROV", "ending": "DONE|EXIT|ZOMBI"},
    ),
}
