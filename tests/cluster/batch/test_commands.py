"""The jobs' manager against stand-in commands, which print what each system's manual describes.

For PBS and LSF this is all that can be tested, since neither is packaged.
"""

import asyncio
import contextlib
import os
import pwd
import shlex

import pytest

from mpp_dist.cluster.providers.batch.cluster import FIRST_ATTEMPTS, BatchCluster, JobManager
from mpp_dist.cluster.providers.batch.commands import BatchQueue
from mpp_dist.cluster.providers.batch.jobs import PATIENCE
from mpp_dist.cluster.providers.batch.script import job_name
from mpp_dist.cluster.providers.batch.systems.base import CommandError
from mpp_dist.errors import RunError
from tests.cluster.batch.test_script import study

USER = pwd.getpwuid(os.getuid()).pw_name
PROGRAMS = ("sbatch", "squeue", "scancel", "qsub", "qselect", "qstat", "qdel", "bsub", "bjobs", "bkill")
TIMED_OUT = "slurm_load_jobs error: Socket timed out on send/recv operation"


class Site:
    """Each command records its arguments and gives its next answer. The last answer repeats."""

    def __init__(self, folder):
        self.directory, self.bin = folder / "run", folder / "bin"
        self.name = job_name(self.directory)
        self.notices = []
        (self.directory / "jobs").mkdir(parents=True)
        self.bin.mkdir()
        for program in PROGRAMS:
            self.answer(program, "")

    def answer(self, program, *answers):
        """An answer is the output, or that with the error text and exit code."""
        calls = self.bin / f"{program}.calls"
        calls.write_text("")
        lines = ["#!/bin/sh", f'echo "$*" >> {calls}', f"case $(wc -l < {calls}) in"]
        for number, answer in enumerate(answers, 1):
            out, err, code = (answer, "", 0) if isinstance(answer, str) else answer
            out, err = (shlex.quote(text.replace("NAME", self.name)) for text in (out, err))
            label = "*" if number == len(answers) else number
            lines.append(f"{label}) printf %s {out}; printf %s {err} >&2; exit {code};;")
        (self.bin / program).write_text("\n".join([*lines, "esac\n"]))
        (self.bin / program).chmod(0o755)

    def calls(self, program):
        text = (self.bin / f"{program}.calls").read_text()
        return (
            text.replace(self.name, "NAME").replace(f"={USER}", "=ME").replace(f" {USER}", " ME").splitlines()
        )

    def queue(self, kind="slurm", **cluster):
        return BatchQueue(study(kind=kind, **cluster), self.directory)

    def manager(self, jobs=1, *, resumed=False, **cluster):
        queue = self.queue(**cluster)
        return JobManager(queue, jobs, resumed=resumed, notify=self.notices.append, is_superseded=bool)


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site(tmp_path)
    monkeypatch.setenv("PATH", f"{site.bin}:{os.defpath}")
    monkeypatch.delenv("SBATCH_CLUSTERS", raising=False)
    return site


def refusal(text):
    return "", text, 1


def accepted(*ids):
    return [f"Submitted batch job {each}\n" for each in ids]


def adjust(manager, *times):
    async def each_in_turn():
        for now in times:
            await manager.adjust(now)
            await manager.report_false_starts()

    asyncio.run(each_in_turn())


def states(queue):
    return {job.id: (job.state, job.reason) for job in asyncio.run(queue.list()).values()}


def test_a_resume_outlasts_listings_that_fail_and_cancels_nothing(site):
    site.answer("sbatch", *accepted(1))
    adjust(site.manager(), 0)
    site.answer("sbatch", "")
    site.answer("squeue", *[refusal(TIMED_OUT)] * 4, ("", TIMED_OUT, 0), "1|NAME|RUNNING|None\n")
    manager = site.manager(resumed=True)
    adjust(manager, 0, 1, 2, 300, 600)
    assert manager.awaited == f"trying again: squeue failed: {TIMED_OUT}"
    adjust(manager, 601)
    assert (manager.jobs.jobs, manager.awaited) == ({"1"}, "1 job starting")
    assert site.calls("scancel") == site.calls("sbatch") == []


def test_jobs_of_another_script_are_not_inherited_after_an_interrupted_resume(site):
    site.answer("sbatch", *accepted(1, 2))
    adjust(site.manager(account="old"), 0)
    site.answer("squeue", refusal(TIMED_OUT), "1|NAME|PENDING|Priority\n")
    for _ in range(2):
        manager = site.manager(account="new", resumed=True)
        adjust(manager, 0)
    assert (manager.jobs.jobs, site.calls("scancel")) == ({"2"}, ["--user=ME --name=NAME 1"])


def test_at_a_limit_on_submitted_jobs_the_run_keeps_those_that_were_accepted(site):
    site.answer("sbatch", *accepted(1, 2), refusal("sbatch: error: QOSMaxSubmitJobPerUserLimit"))
    site.answer("squeue", "", "1|NAME|PENDING|Priority\n2|NAME|PENDING|Priority\n")
    manager = site.manager(5)
    adjust(manager, 0, 1, 2, PATIENCE, 100 * PATIENCE)
    assert manager.awaited == (
        "2 jobs waiting in the queue (Priority); "
        "trying again: sbatch failed: sbatch: error: QOSMaxSubmitJobPerUserLimit"
    )
    assert site.calls("scancel") == []

    site.answer("squeue", "")
    adjust(manager, 101 * PATIENCE)
    with pytest.raises(RunError, match="QOSMaxSubmitJobPerUserLimit"):
        adjust(manager, 103 * PATIENCE)


def test_a_first_job_that_is_refused_stops_the_run_unless_it_got_through(site):
    site.answer("sbatch", refusal("Socket timed out"))
    manager = site.manager()
    adjust(manager, *range(FIRST_ATTEMPTS - 1))
    with pytest.raises(RunError, match="sbatch failed: Socket timed out"):
        adjust(manager, FIRST_ATTEMPTS)

    site.answer("squeue", "", "7|NAME|PENDING|None\n")
    manager = site.manager()
    adjust(manager, *range(2 * FIRST_ATTEMPTS))
    assert (manager.jobs.jobs, manager.awaited) == ({"7"}, "1 job waiting in the queue")


CONFIRMATIONS = {
    "slurm": ("sbatch", "Submitted batch job 41 on cluster two"),
    "pbs": ("qsub", "41.head.example.org"),
    "sge": ("qsub", 'Your job 41 ("NAME") has been submitted'),
    "lsf": ("bsub", "Job <41> is submitted to default queue <normal>."),
}


@pytest.mark.parametrize("kind", CONFIRMATIONS)
def test_a_wrappers_numbers_are_never_taken_for_the_job_id(site, kind):
    program, line = CONFIRMATIONS[kind]
    chatter = "Project 7 has used 12.5 hours\n{}\n3000\n99.5\n"
    site.answer(
        program, chatter.format(line), "41\n", chatter.format("Done"), f"{line}\n{line.replace('41', '5')}"
    )
    queue = site.queue(kind)
    assert [asyncio.run(queue.submit()) for _ in range(2)] == ["41", "41"]
    for _ in range(2):
        with pytest.raises(CommandError, match="gave no job id"):
            asyncio.run(queue.submit())


def test_only_jobs_that_were_listed_under_the_runs_name_are_cancelled(site):
    site.answer("sbatch", "3000\n")
    site.answer("squeue", "", "3000|thesis|RUNNING|None\n41|NAME|PENDING|None\n5|NAME2|RUNNING|None\n", "")
    manager = site.manager()
    adjust(manager, 0)
    asyncio.run(manager.release())
    assert site.calls("scancel") == ["--user=ME --name=NAME 41"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--clusters=two"], ["-M two"], ["--qos=a -Mtwo"], []])
def test_jobs_on_another_slurm_cluster_are_listed_and_cancelled_there(site, monkeypatch, options):
    monkeypatch.setenv("SBATCH_CLUSTERS", "three" if options else "two")
    site.answer("squeue", "CLUSTER: two\n41|NAME|RUNNING|None\n", "CLUSTER: two\n")
    asyncio.run(site.manager(options=options).release())
    assert site.calls("scancel") == ["--user=ME --name=NAME --clusters=two 41"]
    assert [call.split()[-1] for call in site.calls("squeue")] == ["--clusters=two"] * 2


def pbs_job(number, state, *lines, name="NAME"):
    facts = (f"Job_Name = {name}", "Job_Owner = ada@login", f"job_state = {state}", *lines)
    return f"Job Id: {number}.far.example.org\n" + "".join(f"    {fact}\n" for fact in facts) + "\n"


@pytest.mark.parametrize("cluster", [{"queue": "long@far"}, {"options": ["-q @far"]}])
def test_jobs_on_another_pbs_server_are_listed_and_cancelled_there(site, cluster):
    site.answer("qselect", "41.far.example.org\n", "")
    site.answer("qstat", pbs_job(41, "Q"))
    asyncio.run(site.manager(kind="pbs", **cluster).release())
    assert site.calls("qselect")[0] == "-u ME -N NAME -q @far"
    assert site.calls("qstat") == ["-f 41.far.example.org@far"]
    assert site.calls("qdel") == ["41.far.example.org@far"]


def test_slurms_states(site):
    expected = {
        "PENDING|Priority": "queued",
        "PENDING|QOSMaxJobsPerUserLimit": "queued",
        "PENDING|ReqNodeNotAvail, Reserved for maintenance": "queued",
        "PENDING|JobHeldAdmin": "held",
        "PENDING|launch failed requeued held": "stuck",
        "PENDING|PartitionTimeLimit": "impossible",
        "PENDING|QOSMaxWallDurationPerJobLimit": "impossible",
        "SUSPENDED|None": "suspended",
        "SIGNALING|None": "running",
        "COMPLETING|None": "ending",
        "NODE_FAIL|NodeDown": "ended",
    }
    site.answer("squeue", "".join(f"{number}|NAME|{row}\n" for number, row in enumerate(expected)))
    assert [state for state, _ in states(site.queue()).values()] == list(expected.values())


def test_pbs_listings(site):
    jobs = [
        pbs_job(1, "R"),
        pbs_job(2, "Q", "comment = Can Never Run: Insufficient amount of reso\n\turce: ncpus"),
        pbs_job(3, "H", "Hold_Types = s", "comment = job held, too many failed attempts to run"),
        pbs_job(4, "H", "Hold_Types = u"),
        pbs_job(5, "H", "Hold_Types = s", "depend = afterok:1.far"),
        pbs_job(6, "S"),
        pbs_job(7, "C"),
        pbs_job(8, "R", name="other"),
    ]
    gone = "qstat: Unknown Job Id 9.far\n"
    site.answer("qselect", "".join(f"{number}.far.example.org\n" for number in range(1, 10)))
    site.answer(
        "qstat", ("".join(jobs), gone, 153), (jobs[0], f"{gone}qstat: cannot connect to server far", 1)
    )
    queue = site.queue("pbs")
    assert states(queue) == {
        "1": ("running", ""),
        "2": ("impossible", "Can Never Run: Insufficient amount of resource: ncpus"),
        "3": ("stuck", "job held, too many failed attempts to run"),
        "4": ("held", ""),
        "5": ("queued", ""),
        "6": ("suspended", ""),
        "7": ("ended", ""),
    }
    with pytest.raises(CommandError, match="cannot connect"):
        states(queue)


def test_lsf_listings(site):
    rows = (
        "1|NAME|RUN|-\n2|NAME|PEND|Job slot limit reached;\n3|NAME|PSUSP|-\n4|NAME|SSUSP|-\n5|NAME|EXIT|-\n"
    )
    empty = [("", "Job <NAME> is not found\n", 255), ("", "No job found\n", 0)]
    site.answer("bjobs", rows + "6|other|RUN|-\n", *empty, ("", "LSF is down. Please wait ...", 0))
    queue = site.queue("lsf")
    assert states(queue) == {
        "1": ("running", "RUN"),
        "2": ("queued", "Job slot limit reached"),
        "3": ("held", "PSUSP"),
        "4": ("suspended", "SSUSP"),
        "5": ("ended", "EXIT"),
    }
    assert states(queue) == states(queue) == {}
    with pytest.raises(CommandError, match="LSF is down"):
        states(queue)


def test_a_job_whose_launch_failed_is_replaced_and_the_reason_is_shown(site):
    site.answer("sbatch", *accepted(1, 2, 3))
    site.answer("squeue", "", *(f"{n}|NAME|PENDING|launch failed requeued held\n" for n in (1, 2, 3)))
    manager = site.manager()
    adjust(manager, 0, 1, 2)
    assert site.notices == ["job 1 could not be started (launch failed requeued held)."]
    with pytest.raises(RunError, match=r"job 3 could not be started \(launch failed requeued held\)"):
        adjust(manager, 3)
    assert [call.split()[-1] for call in site.calls("scancel")] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("reason", "shown", "error"),
    [
        ("JobHeldAdmin", "held in the queue", "is held"),
        ("PartitionTimeLimit", "unable to start", "can't ever start"),
    ],
)
def test_a_job_that_cannot_start_shows_why_and_stops_the_run_in_the_end(site, reason, shown, error):
    site.answer("sbatch", *accepted(1))
    site.answer("squeue", "", f"1|NAME|PENDING|{reason}\n")
    manager = site.manager()
    adjust(manager, 0, 1)
    assert manager.awaited == f"1 job {shown} ({reason})"
    with pytest.raises(RunError, match=f"job 1 {error}: {reason}"):
        adjust(manager, PATIENCE + 2)
    assert len(site.calls("sbatch")) == 1


@pytest.mark.slow
def test_jobs_that_may_be_left_at_the_end_are_named(site):
    site.answer("sbatch", *accepted(9, 10))
    manager = site.manager(2)
    adjust(manager, 0)
    site.answer("squeue", refusal("Unable to contact slurm controller"))
    with pytest.raises(RunError, match=r"jobs 9, 10 may still .*Unable to contact .*`scancel .* 9`"):
        asyncio.run(manager.release(3))
    assert site.calls("scancel") == []


@pytest.mark.slow
def test_a_coordinator_that_has_been_replaced_leaves_the_jobs_alone(site):
    site.answer("sbatch", *accepted(1))
    site.answer("squeue", "", "1|NAME|PENDING|None\n")
    contact = site.directory / "jobs/contact.json"

    async def be_replaced():
        cluster = BatchCluster(study(kind="slurm", interface="lo"), site.directory)
        async with contextlib.AsyncExitStack() as stack, asyncio.timeout(60):
            stack.push_async_callback(cluster.close)
            await cluster.start()
            while True:
                if await cluster.maintain([]) == "1 job waiting in the queue":
                    contact.write_text("another coordinator's")
                await asyncio.sleep(0.05)

    with pytest.raises(RunError, match="another coordinator has taken over"):
        asyncio.run(be_replaced())
    assert (contact.exists(), site.calls("scancel")) == (True, [])
