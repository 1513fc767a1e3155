"""Scripts and listings as text. For PBS, SGE and LSF that is all that is tested."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mpp_dist.cluster.providers.batch.script import job_name, job_script
from mpp_dist.cluster.providers.batch.systems import SYSTEMS, ListedJob
from mpp_dist.cluster.providers.choose import choose_provider
from mpp_dist.errors import StudyError
from mpp_dist.study import Study

DIRECTORY = Path("/project/runs/a")
NAME = job_name(DIRECTORY)
FULL = {"queue": "long", "account": "cfd-7", "walltime": "26h30m", "cores": 8, "memory": "16GB"}


def study(folder=Path("/project"), **cluster):
    problem = {"variables": {"x": {"min": 0, "max": 1}}, "objectives": {"a": "minimize"}}
    return Study(
        folder=folder, name="s", budget=9, simulation={"command": "true"}, cluster=cluster, **problem
    )


def directives(**cluster):
    header = job_script(study(**cluster), DIRECTORY).partition("\n\n")[0].splitlines()[1:]
    assert {line.split()[0] for line in header} == {PREFIXES[cluster["kind"]]}
    return "; ".join(line.partition(" ")[2] for line in header).replace(NAME, "NAME")


PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB"}
WITH_EVERY_KEY = {
    "slurm": "-J NAME; -p long; -A cfd-7; -n 1; --cpus-per-task=8; --mem=16384M; -t 26:30:00; "
    "-o %j.log; -x y",
    "pbs": "-N NAME; -q long; -A cfd-7; -l select=1:ncpus=8:mem=16GB; -l walltime=26:30:00; -j oe; -x y",
    "sge": "-N NAME; -q long; -P cfd-7; -l mem_free=2048M; -l h_rt=26:30:00; -cwd; -j y; -S /bin/bash; "
    "-pe smp 8; -x y",
    "lsf": '-J NAME; -q long; -P "cfd-7"; -n 8; -R "span[hosts=1]"; -M 17179870; -W 26:30; -o %J.log; -x y',
}
WITH_NONE = {
    "slurm": "-J NAME; -n 1; --cpus-per-task=1; -o %j.log",
    "pbs": "-N NAME; -l select=1:ncpus=1; -j oe",
    "sge": "-N NAME; -cwd; -j y; -S /bin/bash",
    "lsf": "-J NAME; -n 1; -o %J.log",
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_directives(kind):
    assert directives(kind=kind, options=["-x y"], **FULL) == WITH_EVERY_KEY[kind]
    assert directives(kind=kind) == WITH_NONE[kind]


def test_a_sites_own_way_to_ask_for_cores_replaces_ours():
    assert "select" not in directives(kind="pbs", cores=4, options=["-l nodes=1:ppn=4"])
    assert "smp" not in directives(kind="sge", cores=4, options=["-pe threads 4"])


def test_paths_stay_text_and_set_up_lines_are_shell(tmp_path):
    folder = tmp_path / "it's $(touch oops) 100%\n#SBATCH `x`"
    folder.mkdir()
    python = folder / "python"
    program = "import json, os, sys; print(json.dumps([os.getcwd(), os.environ['A'], *sys.argv]))"
    python.write_text(f"#!{sys.executable}\n{program}")
    python.chmod(0o755)
    settings = {"kind": "slurm", "python": str(python), "setup": "export A=$((1 + 1))", "walltime": "1h"}
    script = job_script(study(folder, **settings), folder / "run")
    done = subprocess.run(["bash"], input=script, cwd=tmp_path, capture_output=True, text=True, check=True)
    cwd, variable, *words = json.loads(done.stdout)
    assert (cwd, variable) == (str(folder), "2")
    assert words[words.index("--contact") + 1] == str(folder / "run/jobs/contact.json")
    assert 3500 < float(words[-1]) <= 3600
    assert not list(tmp_path.rglob("oops"))


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ({"queue": "a\n#SBATCH --exclusive"}, "cluster.queue: expected a name"),
        ({"account": "a b"}, "cluster.account: expected a name"),
        ({"options": ["--qos=a\nreboot"]}, "expected one line"),
        ({"options": ["--job-name=mine"]}, "remove the job name"),
        ({"memory": 16}, "with its unit"),
        ({"memory": "0GB"}, "with its unit"),
        ({"walltime": 12}, "under a minute"),
        ({"cores": 2, "cores_per_simulation": 4}, "no room for a simulation"),
        ({"address": "hub"}, 'belongs to kind = "scheduler"'),
        ({"kind": "local", "jobs": 2}, 'cluster.jobs: belongs to kind = "slurm"'),
    ],
)
def test_wrong_settings_are_refused(cluster, message):
    with pytest.raises(StudyError, match=message):
        study(**{"kind": "slurm"} | cluster)


def test_settings_survive_the_journal_and_give_the_number_of_jobs():
    full = study(kind="slurm", setup="a", options=["-b"], jobs=3, **FULL).cluster
    assert type(full)(**json.loads(json.dumps(full.as_table()))) == full
    counts = [
        study(kind="slurm", cores=8, cores_per_simulation=2, **keys).cluster.job_count
        for keys in ({}, {"jobs": 5}, {"slots": 9}, {"jobs": 5, "slots": 9}, {"jobs": 2, "slots": 9})
    ]
    assert counts == [1, 5, 3, 3, 2]


def test_what_is_missing_here_is_named(monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    with pytest.raises(StudyError, match=r"no `qsub`.*--local"):
        choose_provider(study(kind="pbs"), DIRECTORY)
    monkeypatch.setitem(sys.modules, "dask_jobqueue.pbs", None)
    with pytest.raises(StudyError, match=r"mpp-dist\[hpc\]"):
        choose_provider(study(kind="pbs"), DIRECTORY)


LISTINGS = {
    "pbs": """
head.example.org:
                                                            Req'd  Req'd   Elap
Job ID          Username Queue    Jobname    SessID NDS TSK Memory Time  S Time
--------------- -------- -------- ---------- ------ --- --- ------ ----- - -----
11.head.exampl* ada      long     NAME        20311   1   8   16gb 26:30 R 00:02
12.head.exampl* ada      long     NAME          --    1   8   16gb 26:30 Q   --
13.head.exampl* ada      long     NAME        20390   1   8   16gb 26:30 E 26:30
14.head.exampl* ada      long     other         --    1   1    --  01:00 Q   --
""",
    "sge": """
job-ID  prior   name       user   state submit/start at     queue       slots ja-task-ID
----------------------------------------------------------------------------------------
     11 0.55500 NAME       ada    r     03/01/2026 10:00:00 long@node1      8
     12 0.00000 NAME       ada    hqw   03/01/2026 10:00:00                 8
     13 0.55500 NAME       ada    dr    03/01/2026 10:00:00 long@node2      8
     14 0.00000 other      ada    qw    03/01/2026 10:00:00                 1
""",
    "lsf": """
JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME
11      ada     RUN   long       head        8*node1     NAME Mar  1 10:00
12      ada     PEND  long       head           -        NAME Mar  1 10:00
13      ada     EXIT  long       head        8*node2     NAME Mar  1 10:00
14      ada     PEND  long       head           -        other Mar  1 10:00
""",
}


@pytest.mark.parametrize("kind", LISTINGS)
def test_listings(kind):
    found = list(SYSTEMS[kind].parse(LISTINGS[kind].replace("NAME ", f"{NAME} "), NAME))
    assert found == [ListedJob("11", "running"), ListedJob("12", "queued"), ListedJob("13", "ending")]
