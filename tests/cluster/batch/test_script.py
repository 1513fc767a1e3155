"""Job scripts as text."""

import json
import os
import subprocess
import sys
from pathlib import Path

import dask.config
import pytest

from mpp_dist.cluster.providers.batch import worker
from mpp_dist.cluster.providers.batch.script import job_name, job_script
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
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
    "pbs": "-N NAME; -q long; -A cfd-7; -l select=1:ncpus=8:mem=16384mb; -l walltime=26:30:00; -j oe; -x y",
    "sge": "-N NAME; -q long; -P cfd-7; -l mem_free=2048M; -l h_rt=26:30:00; -cwd; -j y; -S /bin/bash; "
    "-pe smp 8; -x y",
    "lsf": '-J NAME; -q long; -P "cfd-7"; -n 8; -R "span[hosts=1]"; -W 26:30; -M 16384MB; -o %J.log; -x y',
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
        ({"memory": 16}, "with its unit"),
        ({"memory": "0GB"}, "with its unit"),
        ({"walltime": 12}, "under a minute"),
        ({"cores": 2, "cores_per_simulation": 4}, "no room for a simulation"),
        ({"nodes_per_simulation": 2}, "cores_per_simulation: 1 can't be divided evenly among 2 nodes"),
        ({"nodes_per_simulation": 2, "cores_per_simulation": 4, "gpus_per_simulation": 1}, "multiple of 2"),
        ({"nodes_per_simulation": 2, "cores_per_simulation": 4, "cores": 2}, "all the job's nodes"),
        ({"launcher": "mpirun -np {{ ranks }}"}, "'{{ ranks }}' is not known here"),
        ({"launcher": "mpirun -x 'A"}, "the shell can't read"),
        ({"launcher": " "}, 'expected "mpirun", "srun"'),
        ({"kind": "pbs", "launcher": "srun"}, "srun is Slurm's"),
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


SITE = {"queue": "short", "account": "other", "project": "other", "cores": 64, "memory": "1GB", "job-cpu": 64}
SITE |= {"job-mem": "1G", "ncpus": 64, "mem": 10**9, "resource-spec": "a=1", "walltime": "00:10:00"}
SITE |= {"job-extra-directives": ["-z"], "job-directives-skip": ["-"], "header-skip": ["-"]}


@pytest.mark.filterwarnings("ignore:project has been renamed")
@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_study_wins_over_jobqueue_yaml(kind, monkeypatch):
    monkeypatch.setenv("PBS_ACCOUNT", "other")
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in SITE.items()}):
        assert directives(kind=kind, options=["-x y"], **FULL) == WITH_EVERY_KEY[kind]
        unset = directives(kind=kind)
        assert "short" in unset and "other" in unset and "64" not in unset
        options = (
            ["--partition=p", "-A a"] if kind == "slurm" else ["-q p", "-A a" if kind == "pbs" else "-P a"]
        )
        by_options = directives(kind=kind, options=options)
        assert "short" not in by_options and "other" not in by_options


@pytest.mark.parametrize(
    ("configuration", "limit"),
    [
        ("LSF_SERVERDIR=/lsf\n#LSF_UNIT_FOR_LIMITS=GB", "16777216"),
        ("LSF_UNIT_FOR_LIMITS=MB", "16384"),
        ('LSF_UNIT_FOR_LIMITS=MB\n LSF_UNIT_FOR_LIMITS = "GB" # since May', "16"),
        ("LSF_UNIT_FOR_LIMITS='t'", "1"),
        ("LSF_UNIT_FOR_LIMITS=$UNIT", "16384MB"),
    ],
)
def test_lsf_memory_is_in_the_sites_unit_and_in_powers_of_1024(tmp_path, monkeypatch, configuration, limit):
    (tmp_path / "lsf.conf").write_text(configuration)
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    assert f"; -M {limit};" in directives(kind="lsf", memory="16GB")


@pytest.mark.parametrize(
    ("kind", "refused", "allowed"),
    [
        ("slurm", "--array=1-4", "--account=a"),
        ("slurm", "--wait", "--wait-all-nodes=1"),
        ("slurm", "--qos=long --job-name=mine", "--comment='a -J b'"),
        ("pbs", "-W block=true", "-W group_list=cfd"),
        ("sge", "-N mine", "-notify"),
        ("pbs", "-J 1-4", "-j oe"),
        ("sge", "-sync y", "-w e"),
        ("sge", "-t 1-4", "-terse"),
        ("lsf", "-K", "-k /checkpoints"),
    ],
)
def test_options_that_would_lose_track_of_jobs_are_refused(kind, refused, allowed):
    assert directives(kind=kind, options=[allowed]).endswith(allowed)
    with pytest.raises(StudyError, match=r"cluster\.options: .*remove"):
        directives(kind=kind, options=[refused])


def test_the_cores_granted_are_those_on_the_jobs_own_host(tmp_path):
    (tmp_path / "hosts").write_text("n1 2 a@n1 UNDEFINED\nn2 5 a@n2 UNDEFINED\nn1 1 b@n1 UNDEFINED\n")
    granted = SYSTEMS["sge"].granted_cores
    assert granted({"NSLOTS": "8", "PE_HOSTFILE": str(tmp_path / "hosts")}) == 3
    assert [granted({"NSLOTS": "1"}), granted({})] == [1, None]


def test_a_job_with_too_few_cores_for_one_simulation_ends_and_says_so(tmp_path, monkeypatch, capsys):
    line = job_script(study(kind="sge", cores_per_simulation=4), tmp_path).splitlines()[-1]
    monkeypatch.setattr(sys, "argv", line[line.index("batch.worker") :].split())
    for name, value in {"JOB_ID": "7", "NSLOTS": "3", "PE_HOSTFILE": ""}.items():
        monkeypatch.setenv(name, value)
    assert worker.main() == 1
    said = "".join(capsys.readouterr())
    assert "granted 3 of its 4 cores" in said and "a simulation needs 4" in said


WIDE = {"cores_per_simulation": 8, "nodes_per_simulation": 2, "gpus_per_simulation": 4}
FOR_TWO_WIDE_SLOTS = {
    "slurm": "-J NAME; --mem=4096M; -o %j.log; --nodes=4; --ntasks-per-node=4; --gres=gpu:2",
    "pbs": "-N NAME; -l select=4:ncpus=4:mpiprocs=4:ngpus=2:mem=4096mb; -j oe; -l place=scatter",
    "sge": "-N NAME; -l mem_free=1024M; -cwd; -j y; -S /bin/bash; -pe mpi 16; -l gpu=2",
    "lsf": '-J NAME; -n 16; -M 4096MB; -R "span[ptile=4]"; -gpu "num=2:j_exclusive=yes"; -o %J.log',
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_job_asks_for_the_nodes_and_gpus_of_its_slots(kind):
    assert directives(kind=kind, cores=16, memory="16GB", **WIDE) == FOR_TWO_WIDE_SLOTS[kind]


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        ("slurm", "--gres=gpu:a100:2"),
        ("slurm", "--gpus-per-node=2"),
        ("pbs", "-l nodes=2:ppn=4:gpus=2"),
        ("sge", "-l gpu_card=2"),
        ("lsf", '-gpu "num=2:gmodel=A"'),
    ],
)
def test_a_sites_own_way_to_ask_for_gpus_replaces_ours(kind, option):
    assert "gpu" not in directives(kind=kind, options=[option], **WIDE).removesuffix(option)


@pytest.mark.parametrize(
    ("kind", "variables", "file"),
    [
        ("pbs", {"PBS_NODEFILE": "list"}, "b\nb\na\nb\n"),
        ("sge", {"PE_HOSTFILE": "list"}, "b 2 q@b UNDEFINED\na 1 q@a 0,0\n\nb 1 r@b UNDEFINED\n"),
        ("lsf", {"LSB_DJOB_HOSTFILE": "list", "LSB_HOSTS": "b"}, "b\nb\nb\na\n"),
        ("lsf", {"LSB_MCPU_HOSTS": "b 3 a 1 "}, ""),
        ("lsf", {"LSB_HOSTS": "b b b a"}, ""),
    ],
)
def test_a_jobs_hosts_are_read_from_its_systems_list(tmp_path, monkeypatch, kind, variables, file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list").write_text(file)
    assert list(SYSTEMS[kind].granted_hosts(variables).items()) == [("b", 3), ("a", 1)]


def test_a_pbs_list_with_one_line_for_each_host_stands_for_all_their_cores(tmp_path):
    (tmp_path / "list").write_text("b\na\n")
    assert SYSTEMS["pbs"].granted_hosts({"PBS_NODEFILE": str(tmp_path / "list"), "NCPUS": "4"}) == {
        "b": 4,
        "a": 4,
    }
