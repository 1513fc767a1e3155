"""Simulations on several nodes and on GPUs, on a real Slurm of four nodes."""

import contextlib
import json
import re
import shutil
import sys
from itertools import chain, pairwise

import psutil
import pytest

import mpp_dist
from mpp_dist.simulation.check import simulate_once
from mpp_dist.simulation.packaging.packing import pack
from mpp_dist.study import load_study
from tests.cluster.mpi import RANK, mpi_environment, ranks_in
from tests.support import ROOT, need, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems, pytest.mark.timeout(600)]

INTERVAL = 20
DIFFUSER = {"wall_length": 10.0, "area_ratio": 1.5, "bell": 0.5}
# At a pause the solver writes a sample to a file. The script has put a pipe there, at which it blocks.
PAUSE = """\
    pause{at}
    {{
        type sets; libs ("libsampling.so"); timeStart {at}; timeEnd {at};
        fields (p); interpolationScheme cell; setFormat raw;
        sets (point {{ type cloud; axis x; points ((1.01 0.41 0.51)); }});
    }}
"""
PAUSE_SCRIPT = """\
[ -e {gate}/open ] || for at in {pauses}; do
    pipe={gate}/trial-$MPP_TRIAL_ID-at-$at
    [ -e $pipe.passed ] && continue
    [ -e $pipe ] || mkfifo $pipe
    mkdir -p postProcessing/pause$at/$at
    ln $pipe postProcessing/pause$at/$at/point_p.xy
done
"""


class Diffuser:
    """The OpenFOAM study of workers/ with its lines for Slurm, and with pauses at the given iterations."""

    def __init__(self, rig, nodes, *pauses, **cluster):
        need("simpleFoam", "mpirun")
        self._rig, self._nodes, self._gate = rig, nodes, rig.gate.folder
        shutil.copytree(ROOT / "workers/openfoam", rig.study, ignore=shutil.ignore_patterns("runs"))
        rig.environment |= mpi_environment(rig.folder, "openmpi")
        (self._gate / "pause.sh").write_text(
            PAUSE_SCRIPT.format(gate=self._gate, pauses=" ".join(map(str, pauses)))
        )
        self.edit("study-mpi.toml", 'command = "', rf"\g<0>sh {self._gate}/pause.sh; ")
        self._pipes = []
        functions = "".join(PAUSE.format(at=at, gate=self._gate) for at in pauses)
        self.edit("case/system/controlDict", r"functions\n\{\n", rf"\g<0>{functions}")
        self.edit("case/system/controlDict", "writeInterval 100", f"writeInterval {INTERVAL}")
        self.edit("study-mpi.toml", r"# (kind|nodes_per_simulation) ", r"\1 ")
        with (rig.study / "study-mpi.toml").open("a") as file:
            file.writelines(f"{key} = {json.dumps(value)}\n" for key, value in cluster.items())
            file.write("[baseline]\n" + "".join(f"{name} = {value}\n" for name, value in DIFFUSER.items()))
        self.edit("study-mpi.toml", r"\[simulation\]\n", '\\g<0>keep = "all"\n')

    def edit(self, name, pattern, replacement):
        text, count = re.subn(pattern, replacement, (self._rig.study / name).read_text())
        assert count
        (self._rig.study / name).write_text(text)

    def mpp(self, *words):
        return self._rig.mpp(*words, on=self._nodes.login)

    def run(self, budget, *flags, directory=None):
        file, directory = self._rig.study / "study-mpi.toml", directory or self._rig.directory
        return self.mpp("run", file, "--budget", budget, "--dir", directory, *flags)

    def await_pause(self, at, trial=1, seconds=200):
        """Wait until a trial blocks at a pause, and return its ranks by node. Its next attempt will pass."""
        workdir = self._rig.directory / f"work/{trial}"

        def has_arrived():
            with contextlib.suppress(FileNotFoundError):
                step = (workdir / "mpp.log").read_text().rpartition("\nTime = ")[2]
                return step.startswith(f"{at}\n") and "ExecutionTime" in step

        wait_for(has_arrived, f"trial {trial} at iteration {at}", seconds)
        ranks = {}
        for node, here in self.ranks().items():
            for rank in here:
                with contextlib.suppress(psutil.NoSuchProcess):
                    if rank.environ()["MPP_TRIAL_ID"] == str(trial):
                        rank.suspend()  # It would spin while it waits for the other.
                        ranks.setdefault(node, []).append(rank)
        # The ranks are stopped, so the pipe can go even if they have not opened it yet.
        (self._gate / f"trial-{trial}-at-{at}.passed").touch()
        (workdir / f"postProcessing/pause{at}/{at}/point_p.xy").unlink()
        return ranks

    def open(self):
        (self._gate / "open").touch()
        self._pipes += [
            pipe.open("r+b", buffering=0) for pipe in self._gate.glob("trial-*") if pipe.is_fifo()
        ]
        for rank in chain(*self.ranks().values()):
            rank.resume()

    def ranks(self):
        return self._nodes.processes("simpleFoam")

    def serial_outputs(self, design):
        package = pack(load_study(ROOT / "workers/openfoam/study.toml"), ship=False)
        return simulate_once(package, design, self._rig.folder / "serial")[0].outputs

    def assert_continued(self, parts):
        """Check that the one simulation has the result of an uninterrupted one, and how much it repeated."""
        (evaluation,) = self._rig.result().evaluations
        assert (evaluation.status, evaluation.attempts) == ("ok", parts)
        assert self._rig.result().warnings == []
        log = (self._rig.directory / "work/1/mpp.log").read_text()
        steps = [int(step) for step in re.findall(r"^Time = (\d+)$", log, re.MULTILINE)]
        repeats = [before - after + 1 for before, after in pairwise(steps) if after <= before]
        assert len(repeats) == parts - 1 and max(repeats) <= INTERVAL
        self.open()
        self.run(1, "--local", directory=self._rig.folder / "whole").ends()
        (whole,) = mpp_dist.load(self._rig.folder / "whole").evaluations
        print(f"repeated {repeats} of {steps[-1]} iterations: {evaluation.outputs} against {whole.outputs}")
        assert evaluation.outputs == pytest.approx(whole.outputs, abs=1e-6)


def test_two_simulations_run_at_once_on_two_nodes_each_and_agree_with_serial_ones(rig, nodes):
    study = Diffuser(rig, nodes, 5, cores=4)
    run = study.run(2)
    for trial in (1, 2):
        study.await_pause(5, trial)
    # Each node has given the job one core. Both simulations are under way, with a node for each rank.
    assert nodes.do("squeue", "--noheader", "--format=%D %C").split() == ["4", "4"]
    places = {node: [rank.environ() for rank in ranks] for node, ranks in study.ranks().items()}
    slots = {
        node: [(each["MPP_TRIAL_ID"], each["MPP_HOSTS"]) for each in here] for node, here in places.items()
    }
    assert sorted(slots) == ["n1", "n2", "n3", "n4"]
    assert slots["n1"] == slots["n2"] != slots["n3"] == slots["n4"]
    assert [hosts for node in ("n1", "n3") for _, hosts in slots[node]] == ["n1,n2", "n3,n4"]
    study.open()
    run.ends()
    assert (nodes.jobs(), rig.result().warnings) == ({}, [])

    study.run(1, "--local", directory=rig.folder / "local").ends()
    evaluations = rig.result().evaluations + mpp_dist.load(rig.folder / "local").evaluations
    assert (len(evaluations), len(nodes.jobs("all"))) == (3, 1)
    for evaluation in evaluations:
        serial = study.serial_outputs(evaluation.design)
        print(f"{evaluation.outputs} against {serial}")
        assert evaluation.outputs == pytest.approx(serial, abs=1e-4)


@pytest.mark.parametrize("launcher", ["mpirun", "srun"])
def test_no_rank_is_left_on_any_node_after_a_timeout_a_scancel_or_a_stop(rig, nodes, launcher):
    study = Diffuser(rig, nodes, 2, 3, launcher=launcher)
    study.edit("study-mpi.toml", '"10m"', '"20s"')
    study.edit("study-mpi.toml", r"\nrestart = .*", "")

    def ranks_at(pause, trial):
        ranks = study.await_pause(pause, trial)
        assert [len(here) for here in ranks.values()] == [1, 1]
        return {rank for here in ranks.values() for rank in here}

    def await_end(ranks):
        wait_for(
            lambda: not any(ranks.intersection(here) for here in study.ranks().values()), "their end", 45
        )

    run = study.run(2)
    timed_out = ranks_at(2, trial=1)
    cancelled = ranks_at(2, trial=2)
    await_end(timed_out)
    nodes.do("scancel", *nodes.jobs())
    await_end(cancelled)
    stopped = ranks_at(3, trial=2)
    study.mpp("stop", rig.directory).ends()
    run.ends(143)
    await_end(stopped)
    assert [each.status for each in rig.result().evaluations] == ["timeout"]
    rig.await_no_process()


def test_a_simulation_continues_through_three_job_lifetimes(rig, nodes):
    study = Diffuser(rig, nodes, 35, 75, walltime="1h")
    run = study.run(1)
    for pause in (35, 75):
        study.await_pause(pause)
        # Slurm looks for jobs past their end every half minute.
        nodes.do("scontrol", "update", f"JobId={min(nodes.jobs('running'))}", "EndTime=now+1")
    run.ends(seconds=300)
    assert sorted(nodes.jobs("all").values()) == ["CANCELLED", "TIMEOUT", "TIMEOUT"]
    study.assert_continued(parts=3)


def test_a_simulation_continues_after_a_preemption_and_after_losing_a_node(rig, nodes):
    study = Diffuser(rig, nodes, 35, 75)
    run = study.run(1)
    study.await_pause(35)
    nodes.preempt(*nodes.jobs("running"))
    run.says("is being pre-empted")
    study.await_pause(75)
    nodes.kill_node(nodes.nodes_of(*nodes.jobs("running"))[1])
    run.ends(seconds=300)
    study.assert_continued(parts=3)


def test_a_launcher_that_exits_with_0_after_a_nodes_death_gives_no_result(rig, nodes):
    died = rig.folder / "died"
    # The first attempt leaves a wrong result and says nothing of its lost rank, as mpirun may.
    wrong = f'[ -e {died} ] || echo \'{{"a": -1, "b": 0}}\' > results.json'
    command = f"{wrong}; $MPP_MPIRUN {sys.executable} -S {RANK} openmpi $([ -e {died} ] || echo never); true"
    keys = {"cores_per_simulation": 2, "nodes_per_simulation": 2, "options": ["--no-kill"]}
    rig.write_study(1, simulation=f"command = {json.dumps(command)}", kind="slurm", **keys)
    run = rig.mpp("run", rig.study, on=nodes.login, env=mpi_environment(rig.folder, "openmpi"))
    ranks = ranks_in(rig.directory, 2)
    died.touch()
    nodes.kill_node(ranks[1][1]["host"])
    assert "has lost a node" in run.ends(seconds=300)
    assert [each.outputs["a"] for each in rig.result().evaluations] == [2]


@pytest.mark.parametrize(
    ("mpi", "cluster"),
    [
        ("openmpi", {"launcher": "srun", "cores": 2, "jobs": 2}),
        (
            "mpich",
            {
                "cores_per_simulation": 2,
                "nodes_per_simulation": 2,
                "gpus_per_simulation": 2,
                "cores": 4,
                "jobs": 2,
            },
        ),
    ],
)
def test_slots_never_share_a_gpu(rig, nodes, mpi, cluster):
    go = rig.folder / "go"
    command = f"$MPP_MPIRUN {sys.executable} -S {RANK} {mpi} {go}"
    cluster = {"gpus_per_simulation": 1} | cluster
    rig.write_study(4, simulation=f"command = {json.dumps(command)}", kind="slurm", **cluster)
    run = rig.mpp("run", rig.study, on=nodes.login, env=mpi_environment(rig.folder, mpi))
    size = cluster.get("cores_per_simulation", 1)
    ranks = [rank for trial in ranks_in(rig.directory, 4 * size).values() for rank in trial]
    hosts = ["n1", "n2", "n3", "n4"][: 2 * size]
    for variable in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        assert sorted((rank["host"], rank[variable]) for rank in ranks) == [
            (h, g) for h in hosts for g in "01"
        ]
    assert all(rank["size"] == size and rank["host"] in rank["MPP_HOSTS"].split(",") for rank in ranks)
    go.touch()
    run.ends()
    assert [each.outputs["a"] for each in rig.result().evaluations] == [size] * 4


def test_check_runs_one_real_job_and_shows_a_wrong_launcher(rig, nodes):
    def check(command, **cluster):
        rig.write_study(99, simulation=f"command = {json.dumps(command)}", kind="slurm", jobs=50, **cluster)
        return rig.mpp(
            "check", rig.study, "--cluster", on=nodes.login, env=mpi_environment(rig.folder, "openmpi")
        )

    # A released study's own mpirun finds a slot for each of its cores.
    shown = check(f"mpirun -np 2 {sys.executable} -S {RANK} openmpi", cores_per_simulation=2).ends()
    assert re.search(r"\ba +2 +minimize +results.json", shown)

    wide = {"cores_per_simulation": 2, "nodes_per_simulation": 2}
    shown = check("$MPP_MPIRUN true", launcher="mpirnu -n {{ cores }}", setup="modul load", **wide).ends(1)
    assert "1 core on n1, 1 core on n2" in shown and "modul: command not found" in shown
    assert "mpirnu: command not found" in shown.partition("error: the simulation failed")[2]
    assert list(nodes.jobs("all").values()) == ["CANCELLED"] * 2
    rig.await_no_process()


@pytest.mark.parametrize(
    ("span", "option", "seen"),
    [(1, "--gpus-per-task=2", ["0,1"] * 2), (2, "--gpus-per-task=1 --ntasks=2 --cpus-per-task=2", ["0"] * 4)],
)
def test_ranks_share_the_gpus_of_a_job_that_asked_for_them_by_task(rig, nodes, span, option, seen):
    command = f"$MPP_MPIRUN printenv CUDA_VISIBLE_DEVICES > {rig.folder}/seen"
    keys = {"cores_per_simulation": 2 * span, "nodes_per_simulation": span, "gpus_per_simulation": 2}
    rig.write_study(
        1, simulation=f'command = "{command}"', kind="slurm", launcher="srun", options=[option], **keys
    )
    rig.mpp("run", rig.study, on=nodes.login).popen.wait(60)
    assert (rig.folder / "seen").read_text().split() == seen


def test_a_step_that_can_never_fit_stops_the_run_at_no_cost(rig, nodes):
    rig.write_study(4, simulation='command = "$MPP_MPIRUN true"', kind="slurm", launcher="srun -n 3")
    said = rig.mpp("run", rig.study, on=nodes.login).ends(1, seconds=60)
    assert re.search("error: the ranks don't fit in the job: .*More processors requested", said)
    assert (rig.result().spent, nodes.jobs()) == (0, {})


@pytest.mark.parametrize("launch", ["$MPP_MPIRUN", "srun"])
def test_ranks_under_srun_get_sigterm_and_time_to_clean_up(rig, nodes, launch):
    rank = (
        f"trap 'sleep 0.5; echo $SLURMD_NODENAME >> {rig.folder}/cleaned; exit' TERM; echo >> {rig.folder}/up"
    )
    (rig.folder / "rank.sh").write_text(f"{rank}\nwhile true; do sleep 0.1; done")
    keys = {"cores_per_simulation": 2, "nodes_per_simulation": 2, "launcher": "srun"}
    rig.write_study(1, simulation=f'command = "{launch} sh {rig.folder}/rank.sh"', kind="slurm", **keys)
    (rig.folder / "up").touch()
    run = rig.mpp("run", rig.study, on=nodes.login)
    wait_for(lambda: len((rig.folder / "up").read_text()) == 2, "both ranks")
    rig.mpp("stop", rig.directory, "--trial", 1, on=nodes.login).ends()
    run.ends()
    assert sorted((rig.folder / "cleaned").read_text().split()) == ["n1", "n2"]
