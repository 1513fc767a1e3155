"""Whole runs with solvers that misbehave, and with processes killed under them."""

import shutil
import signal
import subprocess
import sys

import psutil
import pytest

import mpp_dist
from tests.support import MPP, ROOT, marked, mpp, need, survivors, wait_for

pytestmark = pytest.mark.slow

STUDY = """
budget = 24
seed = 1
[variables]
x = {{ min = 0, max = 1 }}
y = {{ min = 0, max = 1 }}
[objectives]
f = "minimize"
g = "minimize"
[search]
method = "paper"
schedule = "async"
[simulation]
{}
timeout = 6
env = {{ PYTHON = "{}" }}
[cluster]
slots = 8
"""
MODEL = """
import ctypes, json, os, random, subprocess, sys, time

FAULTS = ["segfault", "exit", "gil", "nan", "flood", "hang", *["none"] * 6]
random.Random(1).shuffle(FAULTS)

def simulate(design):
    trial = int(os.environ["MPP_TRIAL_ID"])
    fault = FAULTS[trial % len(FAULTS)]
    worker = os.getpid()
    while "local_worker" not in open(f"/proc/{worker}/cmdline").read():
        worker = open(f"/proc/{worker}/stat").read().rpartition(")")[2].split()[1]
    with open(os.environ["MPP_STUDY_DIR"] + "/calls.log", "a") as log:
        print(trial, fault, worker, file=log)
    if fault == "segfault":
        ctypes.string_at(0)
    if fault == "exit":
        sys.exit(3)
    if fault == "gil":
        ctypes.PyDLL(None).sleep(600)
    for line in range(10**6 if fault == "flood" else 0):
        print("x" * 100_000)
        time.sleep(0.005 if line < 120 else 0.1)
    if fault == "hang":
        subprocess.run("trap '' TERM; setsid sleep 600 & wait", shell=True)
    return {"f": float("nan") if fault == "nan" else design["x"], "g": 1 - design["x"] + design["y"]}

if __name__ == "__main__":
    json.dump(simulate(json.load(open("design.json"))), open("results.json", "w"))
"""
STATUS = {"none": "ok", "segfault": "failed", "exit": "failed", "nan": "failed"}


@pytest.mark.parametrize(
    "simulation", ['function = "model.py:simulate"', "command = '$PYTHON -S $MPP_STUDY_DIR/model.py'"]
)
def test_a_solver_with_every_fault_finishes_its_budget_on_one_worker(tmp_path, simulation):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY.format(simulation, sys.executable))
    mpp("run", tmp_path / "study.toml", "--dir", tmp_path / "run", env=marked(tmp_path))
    result = mpp_dist.load(tmp_path / "run")
    calls = [line.split() for line in (tmp_path / "calls.log").read_text().splitlines()]
    assert len(calls) == len(result.evaluations) == 24
    assert len({worker for _, _, worker in calls}) == 1
    faults = {int(trial): fault for trial, fault, _ in calls}
    assert len(set(faults.values())) == 7
    assert {e.id: e.status for e in result.evaluations} == {
        id: STATUS.get(fault, "timeout") for id, fault in faults.items()
    }
    assert result.front and all(e.outputs["f"] == e.design["x"] for e in result.front)
    assert max(log.stat().st_size for log in tmp_path.glob("run/work/*/mpp.log")) <= 8 << 20
    assert not survivors(tmp_path)


def ranks(mark):
    return [process for process in survivors(mark) if "-parallel" in _arguments(process)[1:2]]


def _arguments(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


@pytest.mark.systems
@pytest.mark.parametrize("ending", ["timeout", "ctrl-c", "kill worker", "kill coordinator"])
def test_no_mpi_rank_is_left(tmp_path, ending):
    need("simpleFoam", "mpirun")
    folder = shutil.copytree(ROOT / "workers/openfoam", tmp_path / "s", ignore=shutil.ignore_patterns("runs"))
    for name, old, new in [
        ("case/system/fvSolution", "1e-5", "0"),
        ("case/system/controlDict", "1000", "10000000"),
        ("study-mpi.toml", 'command = "', "command = \"(trap '' TERM; setsid sleep 600 &); "),
        ("study-mpi.toml", '"10m"', "12" if ending == "timeout" else "600"),
    ]:
        (folder / name).write_text((folder / name).read_text().replace(old, new))
    command = [*MPP, "run", folder / "study-mpi.toml", "--dir", tmp_path / "run", "--budget", "1"]
    run = subprocess.Popen(command, env=marked(tmp_path), stdin=subprocess.DEVNULL)
    try:
        first = wait_for(lambda: len(found := ranks(tmp_path)) == 2 and found, "two MPI ranks")
        for rank in first:
            rank.suspend()  # Hung, and no burden on other tests.
        if ending == "kill worker":
            stubborn = [process for process in survivors(tmp_path) if _arguments(process)[:1] == ["sleep"]]
            next(p for p in first[0].parents() if "local_worker" in " ".join(p.cmdline())).kill()
            wait_for(
                lambda: set(survivors(tmp_path)).isdisjoint(first + stubborn), "the first attempt to end"
            )
        if ending != "timeout":
            run.send_signal(signal.SIGKILL if ending == "kill coordinator" else signal.SIGINT)
        run.wait(120)
        wait_for(lambda: not survivors(tmp_path), "every process to end", 30)
    finally:
        run.kill()
        run.wait()
    statuses = [evaluation.status for evaluation in mpp_dist.load(tmp_path / "run").evaluations]
    assert statuses == (["timeout"] if ending == "timeout" else [])
