"""Slurm."""

import contextlib
import math
import os
import re
import subprocess
from collections.abc import Mapping
from typing import Any

from mpp_dist.cluster.providers.batch.systems.base import (
    BatchSystem,
    Call,
    ListedJob,
    State,
    job_number,
    state_of,
)
from mpp_dist.formats.durations import parse_clock

_STATES: dict[State, str] = {
    "queued": "PENDING|CONFIGURING|REQUEUED|REQUEUE_FED|REQUEUE_HOLD",
    "stuck": "SPECIAL_EXIT|RESV_DEL_HOLD",
    "suspended": "SUSPENDED|STOPPED",
    "ending": "COMPLETING|STAGE_OUT",
    "ended": "COMPLETED|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|BOOT_FAIL|PREEMPTED|DEADLINE|OUT_OF_MEMORY",
}
_WAITING_REASONS: dict[State, str] = {
    "held": "JobHeld(User|Admin)|job.requeued.in.held.state",
    "stuck": "JobHoldMaxRequeue|.*requeued.held",
    # PartitionNodeLimit and ReqNodeNotAvail are left out, because they also show while nodes are down.
    "impossible": "PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit"
    "|Invalid(Account|QOS)|(Account|QOS)NotAllowed|(QOS|Assoc)Max.*Per(Job|Node)(Limit)?|QOSMin.*",
}


class Slurm(BatchSystem):
    job_class = "slurm.SLURMJob"
    programs = ("sbatch", "squeue", "scancel")
    id_variable = "SLURM_JOB_ID"
    submitted = r"^Submitted batch job (\d+)\b"
    queue_flags = ("-p", "--partition")
    account_flags = ("-A", "--account")
    name_flags = ("-J", "--job-name")
    unusable_options = r"-a ?\d|--array\b|--wrap\b|(-W|--wait|--test-only)( |$)"

    def arguments(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "account": settings.account,
            "walltime": self.walltime,
            "job_cpu": settings.job_cores,
            "job_mem": f"{math.ceil((settings.job_bytes or 0) / 2**20)}M",
            "job_directives_skip": [] if settings.memory else ["--mem="],
            "job_extra_directives": ["-o %j.log"],
        }

    def submit_command(self) -> list[str]:
        # Variables such as SBATCH_ACCOUNT override a script's directives, but not the command line.
        return ["sbatch", *self.directives]

    async def list_jobs(self, call: Call, user: str) -> list[ListedJob]:
        shape = ["--all", "--states=all", "--noheader", "--format=%i|%j|%T|%r"]
        result = await call(["squeue", *shape, *self._selection(user)])
        if "slurm_load_jobs error" in result.err:
            raise result.failure()
        rows = re.findall(rf"^(\d[^|\s]*)\|{self.name}\|(\w+)\|(.*)$", result.output(), re.MULTILINE)
        return [_job(job_number(job_id), code, reason.strip()) for job_id, code, reason in rows]

    def cancel_command(self, user: str) -> list[str]:
        return ["scancel", *self._selection(user)]

    def _selection(self, user: str) -> list[str]:
        """Return the flags that limit a command to this run's jobs, on the cluster that they are sent to."""
        clusters = self.option("-M", "--clusters", "--cluster") or os.environ.get("SBATCH_CLUSTERS")
        return [f"--user={user}", f"--name={self.name}", *([f"--clusters={clusters}"] if clusters else [])]

    @staticmethod
    def granted_cores(environment: Mapping[str, str]) -> int | None:
        cores = environment.get("SLURM_CPUS_ON_NODE", "")
        return int(cores) if cores.isdecimal() else None

    @staticmethod
    def time_left(job_id: str) -> float | None:
        # On another cluster, which an inherited SLURM_CLUSTERS would select, this number is another job.
        environment = {name: value for name, value in os.environ.items() if name != "SLURM_CLUSTERS"}
        command = ["squeue", "--all", "--noheader", "--format=%L", f"--jobs={job_id}"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            answer = subprocess.check_output(command, env=environment, text=True, timeout=20)
            return parse_clock(answer.strip())
        return None


def _job(job_id: str, code: str, reason: str) -> ListedJob:
    state, reason = state_of(code, _STATES, "running"), "" if reason == "None" else reason
    if state == "queued":
        return ListedJob(job_id, state_of(reason, _WAITING_REASONS, "queued"), reason)
    return ListedJob(job_id, state, ", ".join(filter(None, (code, reason))))
