"""Slurm."""

import contextlib
import math
import os
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from typing import Any

from mpp_dist.cluster.providers.batch.systems.base import (
    BatchSystem,
    Call,
    CommandError,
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
    can_tell_ending = True

    def arguments(self) -> dict[str, Any]:
        settings = self.settings
        skipped, added = [] if settings.memory else ["--mem="], ["-o %j.log"]
        if settings.job_nodes > 1:
            skipped += [" -n 1", "--cpus-per-task="]
            added.append(f"--nodes={settings.job_nodes}")
            if self.option("-n", "--ntasks", "-c", "--cpus-per-task") is None:
                added.append(f"--ntasks-per-node={settings.node_cores}")
        if settings.node_gpus and not self.has_option(r"--gres[= ]\S*gpu|--gpus|(?<!\S)-G"):
            added.append(f"--gres=gpu:{settings.node_gpus}")
        return {
            "account": settings.account,
            "walltime": self.walltime,
            "job_cpu": settings.job_cores,
            "job_mem": f"{math.ceil((settings.node_bytes or 0) / 2**20)}M",
            "job_directives_skip": skipped,
            "job_extra_directives": added,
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
    def granted_hosts(environment: Mapping[str, str]) -> dict[str, int]:
        names = _ask("scontrol", "show", "hostnames", environment["SLURM_JOB_NODELIST"]).split()
        # "8(x2),4" stands for 8, 8 and 4.
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_JOB_CPUS_PER_NODE"])
        counts = [int(count) for count, times in groups for _ in range(int(times or 1))]
        hosts, own = dict(zip(names, counts, strict=True)), environment["SLURMD_NODENAME"]
        return {own: hosts[own]} | hosts

    @staticmethod
    def probe_commands(hosts: Sequence[str]) -> list[list[str]]:
        shape = [f"--nodes={len(hosts)}", f"--ntasks={len(hosts)}", f"--nodelist={','.join(hosts)}"]
        step = ["srun", *shape, "--ntasks-per-node=1", "--mpi=none", "--job-name=mpp-probe", "--chdir=/"]
        return [["env", "SLURM_OVERLAP=1", *step, "/bin/true"]]

    @staticmethod
    def why_ending(job_id: str) -> str | None:
        if shutil.which("scontrol") is None:
            return None
        facts = _ask("scontrol", "show", "job", job_id)
        if re.search(r"(?<!\S)PreemptTime=\d", facts):
            return f"job {job_id} is being pre-empted"
        state = re.search(r"^ +JobState=(\w+)", facts, re.MULTILINE)
        if state and state_of(state[1], _STATES, "running") not in ("running", "suspended"):
            return f"job {job_id} is ending ({state[1]})"
        return None

    @staticmethod
    def time_left(job_id: str) -> float | None:
        with contextlib.suppress(CommandError):
            return parse_clock(
                _ask("squeue", "--all", "--noheader", "--format=%L", f"--jobs={job_id}").strip()
            )
        return None


def _ask(*command: str) -> str:
    """Return what a command prints inside a job."""
    # On another cluster, which an inherited SLURM_CLUSTERS would select, the job's number is another job's.
    # With SLURM_TIME_FORMAT, times might not start with a digit.
    unwanted = ("SLURM_CLUSTERS", "SLURM_TIME_FORMAT")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    try:
        return subprocess.check_output(command, env=environment, text=True, errors="replace", timeout=20)
    except (OSError, subprocess.SubprocessError) as error:
        raise CommandError(f"{command[0]} failed: {error}") from None


def _job(job_id: str, code: str, reason: str) -> ListedJob:
    state, reason = state_of(code, _STATES, "running"), "" if reason == "None" else reason
    if state == "queued":
        return ListedJob(job_id, state_of(reason, _WAITING_REASONS, "queued"), reason)
    return ListedJob(job_id, state, ", ".join(filter(None, (code, reason))))
