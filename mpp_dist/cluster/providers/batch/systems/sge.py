"""Grid Engine and its forks."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpp_dist.cluster.providers.batch.systems.base import (
    BatchSystem,
    Call,
    CommandError,
    ListedJob,
    State,
    one_line,
    state_of,
)

_STATES: dict[State, str] = {
    "ending": ".*d.*",
    "stuck": ".*E.*",
    "suspended": ".*[sST].*",
    "held": ".*h.*q.*",
    "queued": ".*q.*",
}
_SHOWN_REASON = 200


class GridEngine(BatchSystem):
    job_class = "sge.SGEJob"
    programs = ("qsub", "qstat", "qdel")
    id_variable = "JOB_ID"
    submitted = r'^Your job (\d+) \(".*"\) has been submitted'
    account_flags = ("-P",)
    name_flags = ("-N",)
    unusable_options = r"-t \d|-sync y|-w [vp]\b|-verify\b"

    _verified = False
    """Whether verifying the request, which is costly for the master, has nothing more to tell."""

    def arguments(self) -> dict[str, Any]:
        settings = self.settings
        cores, size = settings.job_cores, settings.job_bytes
        environment = "smp" if settings.job_nodes == 1 else "mpi"
        parallel = [f"-pe {environment} {cores}"] if cores > 1 and self.option("-pe") is None else []
        gpus = [f"-l gpu={settings.node_gpus}"] if settings.node_gpus and not self.has_option("gpu") else []
        return {
            "project": settings.account,
            "walltime": self.walltime,
            # Grid Engine counts memory for each core, and ignores a script's first line.
            "resource_spec": size and f"mem_free={math.ceil(size / cores / 2**20)}M",
            "job_directives_skip": [],
            "job_extra_directives": ["-S /bin/bash", *parallel, *gpus],
        }

    async def list_jobs(self, call: Call, user: str) -> list[ListedJob]:
        # The filters in a site's sge_qstat file can hide jobs from the first listing, but not the second.
        codes = await self._state_codes(call, user)
        details = await self._details(call, user)
        jobs = {}
        for job_id in sorted(codes.keys() | details.keys(), key=int):
            facts = details.get(job_id, {})
            code = codes.get(job_id) or ("r" if "usage" in facts else "qw")
            state = state_of(code, _STATES, "running")
            if state == "held" and "jid_predecessor_list" in facts:
                state = "queued"
            waiting = facts.get("scheduling info", "") if state == "queued" else code
            # Without the master's setting `schedd_job_info`, the text is a remark in brackets.
            reason = facts.get("error reason") or ("" if waiting.startswith("(") else waiting[:_SHOWN_REASON])
            jobs[job_id] = ListedJob(job_id, state, reason)
        queued = [job_id for job_id in details if jobs[job_id].state == "queued"]
        if queued and not self._verified:
            newest = max(queued, key=int)
            if cause := await self._why_impossible(call, newest, details[newest]):
                jobs |= {job_id: ListedJob(job_id, "impossible", cause) for job_id in queued}
        return list(jobs.values())

    def cancel_command(self, user: str) -> list[str]:
        return ["qdel"]

    async def _state_codes(self, call: Call, user: str) -> dict[str, str]:
        answer = (await call(["qstat", "-xml", "-s", "prs", "-u", user])).output()
        document = re.search(r"<job_info\b.*</job_info>", answer, re.DOTALL)
        try:
            jobs = ElementTree.fromstring(document[0] if document else "").iter("job_list")
        except ElementTree.ParseError:
            raise CommandError(f"qstat gave no listing: {one_line(answer)!r}") from None
        return {
            job.findtext("JB_job_number", ""): job.findtext("state", "")
            for job in jobs
            if (job.findtext("JB_name"), job.findtext("JB_owner")) == (self.name, user)
        }

    async def _details(self, call: Call, user: str) -> dict[str, dict[str, str]]:
        answer = (await call(["qstat", "-j", self.name])).output(harmless="jobs do not exist")
        details = {}
        for block in re.split(r"^=+$", answer, flags=re.MULTILINE):
            pairs = re.findall(r"^(\w[\w ]*?)(?: +\d+)?: *(.*(?:\n[ \t].*)*)", block, re.MULTILINE)
            facts = {key: one_line(value) for key, value in pairs}
            if (facts.get("job_name"), facts.get("owner")) == (self.name, user):
                details[facts["job_number"]] = facts
        return details

    async def _why_impossible(self, call: Call, job_id: str, facts: dict[str, str]) -> str | None:
        """Return why the job could not run even on an empty cluster, if that is certain."""
        try:
            answer = (await call(["qalter", "-w", "v", job_id])).out
        except CommandError:
            return None
        causes, verdict, _ = answer.partition("verification: no suitable queues")
        if not verdict:
            self._verified = "verification: found" in answer
            return None
        # Verification ignores what hosts measure, and so rejects every request for the likes of mem_free.
        requests = re.findall(
            r"(\w+)=", facts.get("hard resource_list") or facts.get("hard_resource_list", "")
        )
        only_limits = all(name[:2] in ("h_", "s_") for name in requests)
        by_queues = causes and all("because of cluster queue" in line for line in causes.splitlines())
        if only_limits or by_queues:
            return one_line(f"{causes[:_SHOWN_REASON]} (no suitable queues)")
        self._verified = True
        return None

    @staticmethod
    def granted_cores(environment: Mapping[str, str]) -> int | None:
        # NSLOTS counts the slots on all hosts. The host file starts with the host that runs the script.
        with contextlib.suppress(KeyError, OSError, ValueError):
            return next(iter(GridEngine.granted_hosts(environment).values()), 0) or None
        slots = environment.get("NSLOTS", "")
        return int(slots) if slots.isdecimal() else None

    @staticmethod
    def granted_hosts(environment: Mapping[str, str]) -> dict[str, int]:
        hosts: Counter[str] = Counter()
        # A host has a line for each queue that gives it slots.
        for host, slots, *_ in filter(
            None, map(str.split, Path(environment["PE_HOSTFILE"]).read_text().splitlines())
        ):
            hosts[host] += int(slots)
        return hosts

    @staticmethod
    def probe_commands(hosts: Sequence[str]) -> list[list[str]]:
        return [["qrsh", "-inherit", "-nostdin", host, "/bin/true"] for host in hosts]
