"""Which batch jobs a study's stages get, and how many of each. No batch system is needed."""

import asyncio
import contextlib
import random
from pathlib import Path

import pytest

from mpp_dist.cluster.providers.batch.cluster import BatchCluster
from mpp_dist.cluster.providers.batch.jobs import FALSE_STARTS, SPARE_SECONDS, BatchJobs
from mpp_dist.cluster.providers.batch.pools import divide_jobs, job_pools
from mpp_dist.cluster.providers.batch.script import job_name, job_script, script_file
from mpp_dist.cluster.providers.batch.systems.base import ListedJob
from mpp_dist.errors import StudyError
from mpp_dist.study import Study
from tests.cluster.batch.test_commands import accepted, site  # noqa: F401

DIRECTORY = Path("/project/runs/a")
WIDE = {"cores": 8, "nodes": 2}


def study(shapes, kind="slurm", **cluster):
    """Return a study whose stages have these keys, each needing the one before."""
    names = list(shapes)
    stages = {
        name: {"command": "true", "needs": names[:at][-1:], "outputs": {f"a{at}": {"regex": "(.)"}}} | keys
        for at, (name, keys) in enumerate(shapes.items())
    }
    problem = {"variables": {"x": {"min": 0, "max": 1}}, "objectives": {"a0": "minimize"}}
    return Study(
        folder=Path("/project"),
        name="s",
        budget=9,
        stages=stages,
        cluster=cluster | {"kind": kind},
        **problem,
    )


def scripts(staged):
    return [job_script(staged, DIRECTORY, pool) for pool in job_pools(staged)]


@pytest.mark.parametrize(
    ("shapes", "cluster", "expected"),
    [
        ({"m": {}, "s": {"cores": 4}}, {"cores": 8}, {"": {"m": 8, "s": 2}}),
        ({"m": {}, "s": {"cores": 9}}, {"cores": 8}, {"": {"m": 8}, "s": {"s": 1}}),
        ({"m": {}, "s": WIDE, "p": WIDE}, {"cores": 8}, {"": {"m": 8}, "s": {"s": 1, "p": 1}}),
        ({"m": {}, "s": {"gpus": 1}}, {"cores": 8}, {"": {"m": 8}, "s": {"s": 1}}),
        (
            {"m": {"cores": 1}, "s": {}},
            {"cores_per_simulation": 8, "nodes_per_simulation": 2},
            {"m": {"m": 1}, "": {"s": 1}},
        ),
        (
            {"m": {"cores": 1}, "s": {}, "p": {"gpus": 2}},
            {"cores": 4, "gpus_per_simulation": 1},
            {"m": {"m": 1}, "": {"s": 4, "p": 2}},
        ),
        ({"m": {}, "s": {}}, {"stages": {"m": {"memory": "1TB"}}}, {"m": {"m": 1}, "": {"s": 1}}),
        ({"m": WIDE, "s": WIDE}, {"jobs": 1}, {"m": {"m": 1, "s": 1}}),
    ],
)
def test_stages_share_the_clusters_job_unless_they_need_another(shapes, cluster, expected):
    assert {pool.name: pool.stages for pool in job_pools(study(shapes, **cluster))} == expected


@pytest.mark.parametrize(
    ("kind", "narrow", "wide"),
    [
        ("slurm", "--cpus-per-task=1\n#SBATCH --mem=2048M", "--nodes=2\n#SBATCH --ntasks-per-node=4"),
        ("pbs", "select=1:ncpus=1:mem=2048mb", "select=2:ncpus=4:mpiprocs=4:ngpus=1:mem=8192mb"),
        ("sge", "mem_free=2048M", "-pe mpi 8\n#$ -l gpu=1"),
        ("lsf", "-n 1\n", "span[ptile=4]"),
    ],
)
def test_each_pool_asks_for_its_own_size(kind, narrow, wide):
    cluster = {"cores_per_simulation": 8, "nodes_per_simulation": 2, "gpus_per_simulation": 2}
    mesh, solve = scripts(study({"mesh": {"cores": 1}, "solve": {}}, kind, memory="16GB", **cluster))
    assert narrow in mesh and wide not in mesh and "gpu" not in mesh and "--stages mesh " in mesh
    assert wide in solve and "--stages solve " in solve
    assert job_name(DIRECTORY) in solve and job_name(DIRECTORY) not in mesh


def test_a_stage_has_its_own_queue_and_options_and_its_use_of_srun_is_seen():
    own = {"solve": {"queue": "gpu", "walltime": "2h", "options": "--gres=gpu:a100:1"}}
    shapes = {"mesh": {}, "solve": {"gpus": 1, "command": "srun solver"}}
    mesh, solve = scripts(study(shapes, queue="cpu", options=["--qos=long"], stages=own))
    assert "-p cpu" in mesh and "--qos=long" in mesh and "gpu" not in mesh and "--in-steps" not in mesh
    for text in ("-p gpu", "-t 02:00:00", "--qos=long", "--gres=gpu:a100:1", "--in-steps"):
        assert text in solve
    assert solve.count("--gres") == 1


@pytest.mark.parametrize(
    ("cluster", "error"),
    [
        ({"jobs": 1}, "is 1, but the stages need 2 kinds of job, for mesh and solve; raise it to 2"),
        ({"options": ["--nodes=2"]}, r"would set the size of every job.*\[cluster.stages.NAME\]"),
        ({"kind": "sge", "options": ["-pe orte 8"]}, "would set the size of every job"),
        ({"stages": {"solv": {}}}, "'solv' is not a stage; did you mean 'solve'"),
        ({"stages": {"solve": {"walltime": 12}}}, "cluster.stages.solve.walltime: 12 s is under a minute"),
    ],
)
def test_settings_that_cannot_serve_every_stage_are_refused(cluster, error):
    with pytest.raises(StudyError, match=error):
        job_pools(study({"mesh": {}, "solve": WIDE}, **cluster))


@pytest.mark.parametrize("limits", [{}, {"jobs": 3}, {"jobs": 9}, {"slots": 1}, {"slots": 30, "jobs": 12}])
def test_the_limits_hold_over_all_pools_and_each_can_always_have_a_job(limits):
    staged = study({"mesh": {}, "solve": WIDE, "post": {"cores": 2}}, **limits)
    pools, rng, held = job_pools(staged), random.Random(1), [0, 0, 0]
    for _ in range(200):
        wanted = [rng.choice([0, 1, 2, 50]) for _ in pools]
        allowed = divide_jobs(pools, staged.cluster, held=held, wanted=wanted)
        assert all(most >= max(1, count) for most, count in zip(allowed, held, strict=True))
        assert sum(allowed) <= limits.get("jobs", 3)
        cores = allowed[0] + 8 * allowed[1] + 2 * allowed[2]
        assert allowed == [1, 1, 1] or cores <= limits.get("slots", cores)
        held = [rng.choice([most, min(most, count)]) for most, count in zip(allowed, wanted, strict=True)]


def test_jobs_that_one_pool_does_not_want_go_to_the_other():
    staged = study({"mesh": {}, "solve": WIDE}, jobs=7)
    divisions = [
        divide_jobs(job_pools(staged), staged.cluster, held=[0, 0], wanted=wanted)
        for wanted in ([2, 99], [99, 0], [99, 99])
    ]
    assert divisions == [[2, 5], [6, 1], [3, 4]]


def test_a_meshers_spare_jobs_give_way_at_once_and_a_solvers_do_not():
    staged = study({"mesh": {}, "solve": WIDE}, jobs=6)
    pools, cluster = job_pools(staged), staged.cluster
    assert divide_jobs(pools, cluster, held=[5, 1], wanted=[1, 3], spare=[4, 0]) == [3, 3]
    assert divide_jobs(pools, cluster, held=[1, 5], wanted=[3, 1], spare=[0, 4]) == [1, 5]


def pool_with(working, queued):
    jobs = BatchJobs(len(working + queued), inherit=False)
    for job in working + queued:
        jobs.submitted(job, 0)
    for job in working:
        jobs.note_admission(job, None, 0)
    return jobs


def test_jobs_keep_their_places_while_a_task_waits_and_go_once_none_does():
    jobs = pool_with(["1", "2"], ["3", "4"])
    for now in (0, 1000):
        jobs.follow_demand([], now, wanted=3, allowed=4)
    assert (jobs.to_cancel, jobs.vacancies(1000)) == (set(), 0)
    for now in (1001, 1000 + SPARE_SECONDS):
        jobs.follow_demand(["2"], now, wanted=1, allowed=4)
    assert jobs.to_cancel == set()
    jobs.follow_demand(["2"], 1001 + SPARE_SECONDS, wanted=1, allowed=4)
    assert (jobs.jobs, jobs.to_cancel, jobs.false_starts) == ({"1"}, {"2", "3", "4"}, [])
    jobs.follow_demand([], 2000, wanted=9, allowed=6)
    assert jobs.vacancies(2000) == 5


def test_a_lower_limit_takes_the_jobs_without_a_task_first():
    jobs = pool_with(["1", "2", "3"], ["4"])
    jobs.follow_demand(["1"], 0, wanted=9, allowed=2)
    assert jobs.jobs == {"2", "3"}


def test_a_pool_whose_jobs_never_start_gives_up_although_it_may_have_many():
    jobs = BatchJobs(50, inherit=False)
    for number in range(FALSE_STARTS):
        jobs.follow_demand([], number, wanted=1, allowed=1)
        assert jobs.vacancies(number) == 1
        jobs.submitted(str(number), number)
        jobs.reconcile({str(number): ListedJob(str(number), "ended")}, number)
    assert jobs.all_slots_failed


@pytest.mark.slow
def test_a_resume_adopts_the_jobs_of_each_pool_and_cancels_those_of_a_pool_that_is_gone(site):  # noqa: F811
    before = study({"mesh": {}, "solve": WIDE, "post": {"cores": 2}})
    rows = ["9|thesis|RUNNING|None\n"]
    for number, pool in enumerate(job_pools(before), 1):
        file = script_file(site.directory, pool.name)
        file.parent.mkdir(exist_ok=True)
        file.write_text(job_script(before, site.directory, pool))
        rows.append(f"{number}|{job_name(site.directory, pool.name)}|PENDING|None\n")
    (site.directory / "jobs/contact.json").touch()
    site.answer("squeue", "".join(rows))

    async def resume():
        cluster = BatchCluster(study({"mesh": {}, "solve": WIDE}, interface="lo"), site.directory)
        async with contextlib.AsyncExitStack() as stack, asyncio.timeout(60):
            stack.push_async_callback(cluster.close)
            stack.callback(site.answer, "squeue", "")
            await cluster.start()
            while (text := await cluster.maintain([])).count("waiting") < 2 or not site.calls("scancel"):
                cluster.note_demand([], None, draining=False)
                await asyncio.sleep(0.05)
            return text, {call.split()[-1] for call in site.calls("scancel")}

    text, cancelled = asyncio.run(resume())
    assert text == "mesh: 1 job waiting in the queue; solve: 1 job waiting in the queue"
    assert (cancelled, site.calls("sbatch")) == ({"3"}, [])


def test_near_the_end_one_job_stays_for_a_wide_task_and_not_one_for_each_of_its_cores(site, monkeypatch):  # noqa: F811
    monkeypatch.setattr("mpp_dist.cluster.providers.batch.jobs.SPARE_SECONDS", 0)
    site.answer("sbatch", *accepted(1, 2, 3))
    cluster = BatchCluster(
        study({"mesh": {}, "solve": {"cores": 8}}, cores=8, jobs=3, interface="lo"), site.directory
    )

    async def wind_down():
        async with contextlib.AsyncExitStack() as stack, asyncio.timeout(60):
            stack.push_async_callback(cluster.close)
            await cluster.start()
            while await cluster.maintain([]) != "3 jobs waiting in the queue":
                await asyncio.sleep(0.05)
            cluster.note_demand([], 8, draining=False)
            return await cluster.maintain([])

    assert asyncio.run(wind_down()) == "1 job waiting in the queue"
