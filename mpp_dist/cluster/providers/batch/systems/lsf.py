"""IBM Spectrum LSF, from version 10.1."""

import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpp_dist.cluster.dask_backend.site import site_setting
from mpp_dist.cluster.providers.batch.systems.base import BatchSystem, Call, ListedJob, State, state_of

_STATES: dict[State, str] = {
    "queued": "PEND|WAIT|PROV",
    "held": "PSUSP",
    "suspended": "[SU]SUSP",
    "ending": "ZOMBI",
    "ended": "DONE|EXIT",
}
_NO_JOB = r"No (unfinished )?job found|Job <.*> is not found"
_UNITS = "KMGTPE"


class Lsf(BatchSystem):
    job_class = "lsf.LSFJob"
    programs = ("bsub", "bjobs", "bkill")
    id_variable = "LSB_JOBID"
    submitted = r"^Job <(\d+)> is submitted"
    account_flags = ("-P",)
    name_flags = ("-J",)
    unusable_options = r"-(K|I[psSX]*)( |$)"

    def arguments(self) -> dict[str, Any]:
        settings = self.settings
        minutes = math.ceil((settings.walltime or 0) / 60)
        added = [f"-M {_memory_limit(settings.node_bytes)}"] if settings.node_bytes else []
        wide = settings.job_nodes > 1
        if wide and not self.has_option(r"span\["):
            added.append(f'-R "span[ptile={settings.node_cores}]"')
        if settings.node_gpus and self.option("-gpu") is None:
            added.append(f'-gpu "num={settings.node_gpus}:j_exclusive=yes"')
        return {
            "project": settings.account,
            "walltime": f"{minutes // 60:02}:{minutes % 60:02}" if minutes else None,
            "ncpus": settings.job_cores,
            # dask-jobqueue's own limit is skipped, because it counts in powers of 1000.
            "mem": 1,
            "lsf_units": "kb",
            "job_directives_skip": ["#BSUB -M ", *["span[hosts=1]"] * wide],
            "job_extra_directives": [*added, "-o %J.log"],
        }

    async def list_jobs(self, call: Call, user: str) -> list[ListedJob]:
        fields = "jobid job_name stat pend_reason delimiter='|'"
        result = await call(["bjobs", "-a", "-noheader", "-o", fields, "-u", user, "-J", self.name])
        rows = re.findall(rf"^(\d+)\|{self.name}\|(\w+)\|(.*)$", result.output(_NO_JOB), re.MULTILINE)
        # bjobs always says so when it finds no job, and its exit code differs between versions.
        if not rows and not re.search(_NO_JOB, result.out + result.err):
            raise result.failure()
        jobs = []
        for job_id, code, reason in rows:
            state = state_of(code, _STATES, "running")
            if state == "queued" and "never satisfied" in reason:
                state = "impossible"
            jobs.append(ListedJob(job_id, state, reason.strip("-; ") or ("" if state == "queued" else code)))
        return jobs

    def cancel_command(self, user: str) -> list[str]:
        return ["bkill"]

    @staticmethod
    def granted_hosts(environment: Mapping[str, str]) -> dict[str, int]:
        # LSF leaves the variables out when they would be too long, but always writes the file.
        if file := environment.get("LSB_DJOB_HOSTFILE"):
            return Counter(Path(file).read_text().split())
        if not (words := environment.get("LSB_MCPU_HOSTS", "").split()):
            return Counter(environment["LSB_HOSTS"].split())
        hosts: Counter[str] = Counter()
        for host, count in zip(words[::2], words[1::2], strict=True):
            hosts[host] += int(count)
        return hosts

    @staticmethod
    def probe_commands(hosts: Sequence[str]) -> list[list[str]]:
        return [["blaunch", "-z", " ".join(hosts), "/bin/true"]]


def _memory_limit(size: int) -> str:
    """Return a size in the unit that the site set for limits. If that can't be found, the unit is written."""
    unit = str(site_setting("lsf", "lsf-units") or _configured_unit())[:1].upper()
    if not unit or unit not in _UNITS:
        return f"{math.ceil(size / 2**20)}MB"
    return str(math.ceil(size / 1024 ** (_UNITS.index(unit) + 1)))


def _configured_unit() -> str:
    folder = os.environ.get("LSF_ENVDIR") or os.environ.get("LSF_CONFDIR") or "/etc"
    try:
        text = Path(folder, "lsf.conf").read_text(errors="replace")
    except OSError:
        return ""
    units = re.findall(r"""^[ \t]*LSF_UNIT_FOR_LIMITS[ \t]*=[ \t"']*(\w*)""", text, re.MULTILINE)
    return units[-1] if units else "KB"
