"""PBS Professional, OpenPBS and Torque. Only the commands and formats that they share are used."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpp_dist.cluster.providers.batch.systems.base import (
    BatchSystem,
    Call,
    ListedJob,
    State,
    flag_value,
    job_number,
    state_of,
)

_STATES: dict[State, str] = {
    "queued": "[QWTM]",
    "held": "H",
    "suspended": "[SU]",
    "ending": "E",
    "ended": "[CFX]",
}
_JOB_IS_GONE = re.compile("Unknown Job Id|Job has finished", re.IGNORECASE)


class Pbs(BatchSystem):
    job_class = "pbs.PBSJob"
    programs = ("qsub", "qselect", "qstat", "qdel")
    id_variable = "PBS_JOBID"
    submitted = r"^(\d+)\.[A-Za-z][\w.@:-]*\s*$"
    account_flags = ("-A",)
    name_flags = ("-N",)
    unusable_options = r"-[Jt] ?\d|-[Iz]( |$)|-W ?block=[tT]"
    # pbsdsh prints "error N on spawn" for a lost node, and exits with 0. The hosts can't be asked to print a
    # token instead, because what they print goes to the job's log.
    probe_must_be_silent = True

    def arguments(self) -> dict[str, Any]:
        settings = self.settings
        chunk = {
            "ncpus": settings.node_cores,
            # MPI launchers find one slot for each of these, and by default there is one.
            "mpiprocs": settings.cores_per_simulation > 1 and settings.node_cores,
            "ngpus": settings.node_gpus,
            "mem": settings.node_bytes and f"{math.ceil(settings.node_bytes / 2**20)}mb",
        }
        resources = "".join(f":{name}={value}" for name, value in chunk.items() if value)
        replaced = self.has_option(r"\b(select|nodes)=")
        scatter = settings.job_nodes > 1 and not (replaced or self.has_option(r"\bplace="))
        return {
            "account": settings.account,
            "walltime": self.walltime,
            "resource_spec": f"select={settings.job_nodes}{resources}",
            "job_directives_skip": ["select="] if replaced else [],
            "job_extra_directives": ["-j oe", *["-l place=scatter"] * scatter],
        }

    async def list_jobs(self, call: Call, user: str) -> list[ListedJob]:
        # `qstat -u` prints only a table that cuts ids short, and `qstat -f` can't select a user.
        server = (flag_value(self.directives, "-q") or "").partition("@")[2]
        at_server = f"@{server}" if server else ""
        selected = await call(["qselect", "-u", user, "-N", self.name, *(["-q", at_server] * bool(server))])
        ids = re.findall(r"^(\d+(?:\[\d*\])?(?:\.[\w.:-]+)?)(?:@\S+)?\s*$", selected.output(), re.MULTILINE)
        if not ids:
            return []
        result = await call(["qstat", "-f", *(job_id + at_server for job_id in ids)])
        # A job may end between the two commands, which fails the second although it reports the others.
        complaints = result.err.strip().splitlines() or [""]
        if result.code and not all(map(_JOB_IS_GONE.search, complaints)):
            raise result.failure()
        jobs = []
        # A long value continues on lines that start with a tab.
        for block in re.split(r"^Job Id: *", result.out.replace("\n\t", ""), flags=re.MULTILINE)[1:]:
            facts = dict(re.findall(r"^ +(\S+) = (.*)$", block, re.MULTILINE))
            if facts.get("Job_Name") == self.name:
                job_id = block.split()[0].partition("@")[0]
                reason = facts.get("comment", "")
                jobs.append(ListedJob(job_number(job_id), _state(facts), reason, job_id + at_server))
        return jobs

    def cancel_command(self, user: str) -> list[str]:
        return ["qdel"]

    @staticmethod
    def granted_hosts(environment: Mapping[str, str]) -> dict[str, int]:
        hosts = Counter(Path(environment["PBS_NODEFILE"]).read_text().split())
        # A request without `mpiprocs` gives one line for each host, whatever its cores.
        return dict.fromkeys(hosts, int(environment.get("NCPUS", 1))) if {*hosts.values()} == {1} else hosts

    @staticmethod
    def probe_commands(hosts: Sequence[str]) -> list[list[str]]:
        # PBS Professional's pbsdsh can't name a host, so this tries all of the job's.
        return [["pbsdsh", "/bin/true"]]


def _state(facts: dict[str, str]) -> State:
    state, comment = state_of(facts.get("job_state", ""), _STATES, "running"), facts.get("comment", "")
    if state == "held" and "too many failed attempts" in comment:
        return "stuck"
    if state == "held" and "depend" in facts:
        return "queued"
    return "impossible" if state == "queued" and comment.startswith("Can Never Run") else state
