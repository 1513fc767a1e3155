"""A slot's hosts, cores and GPUs, and how its simulation learns of them."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.providers.choose import local_slots
from mpp_dist.cluster.resources.allocation import Resources, SlotQueue, SlotShape
from mpp_dist.cluster.resources.environment import Hardware, SlotEnvironments, VisibleGpus, lone_slot
from mpp_dist.cluster.worker_run import in_thread
from mpp_dist.errors import StudyError
from mpp_dist.study.cluster import ClusterSettings
from tests.cluster.batch.test_script import study
from tests.cluster.mpi import RANK, mpi_environment, ranks_in
from tests.support import wait_for

CUDA, ROCR, HIP = (f"{name}_VISIBLE_DEVICES" for name in ("CUDA", "ROCR", "HIP"))

shapes = st.builds(
    lambda cores, nodes, gpus: SlotShape(cores * nodes, nodes, gpus * nodes),
    *(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2)),
)


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=5),
    st.integers(0, 4),
    st.lists(shapes | st.integers(0, 9)),
)
def test_no_two_slots_share_a_core_or_a_gpu(sizes, gpus, script):
    hosts = {f"n{index}": size for index, size in enumerate(sizes)}
    resources, held = Resources(hosts, gpus), []
    for step in script:
        if isinstance(step, int):
            if held:
                resources.give_back(held.pop(step % len(held)))
        elif allocation := resources.take(step):
            assert len(allocation.ranks) == step.cores
            assert (
                len(allocation.hosts) > 1 or "n0" not in allocation.hosts or len(allocation.gpus) == step.gpus
            )
            held.append(allocation)
        else:
            assert held or resources.shortfall(step)
        cores = [(host, core) for each in held for host, cores in each.cores.items() for core in cores]
        devices = [gpu for each in held for gpu in each.gpus]
        assert len(set(cores)) == len(cores) and all(core < hosts[host] for host, core in cores)
        assert len(set(devices)) == len(devices) and all(gpu < gpus for gpu in devices)


@pytest.mark.parametrize(
    ("hosts", "shape", "expected"),
    [
        ({"a": 2, "b": 2, "c": 2, "d": 2}, (4, 2, 0), ["aabb", "ccdd"]),
        ({"a": 2, "b": 2}, (2, 2, 0), ["ab", "ab"]),
        ({"a": 2, "b": 2}, (2, 2, 2), ["ab"]),
        ({"a": 3, "b": 1}, (4, 2, 0), ["aaab"]),
        ({"a": 1, "b": 1, "c": 1, "d": 1}, (4, 2, 0), ["abcd"]),
        ({"a": 5}, (2, 2, 0), ["aa", "aa"]),
        ({"a": 2, "b": 8}, (2, 1, 0), ["aa"]),
    ],
)
def test_slots_are_laid_on_the_hosts_that_were_granted(hosts, shape, expected):
    resources, shape = Resources(hosts, 2), SlotShape(*shape)
    assert resources.capacity(shape) == len(expected)
    assert ["".join(resources.take(shape).ranks) for _ in expected] == expected


def test_a_narrow_simulation_does_not_overtake_a_wide_one_that_waits():
    queue, asked = SlotQueue(Resources({"a": 2})), set()

    def take(name, cores):
        taking = in_thread(lambda: queue.take(SlotShape(cores), lambda: asked.add(name) or "stop" in asked))
        wait_for(lambda: name in asked, f"{name} to ask")
        return taking

    first = take("first", 1).result(30)
    wide, narrow = take("wide", 2), take("narrow", 1)
    queue.give_back(first)
    assert wide.result(30).ranks == ["a", "a"]
    asked.add("stop")
    assert narrow.result(30) is None


@pytest.mark.parametrize(
    ("given", "second"),
    [
        ({CUDA: "2, 5,2"}, {CUDA: "5", ROCR: "5"}),
        ({CUDA: "GPU-ab,MIG-cd,-1,3"}, {CUDA: "MIG-cd", ROCR: "MIG-cd"}),
        ({ROCR: "4,6"}, {CUDA: "6", ROCR: "6"}),
        ({ROCR: "4,6", CUDA: "0,1"}, {CUDA: "1", ROCR: "6"}),
        ({ROCR: "4,6,7", HIP: "0,2"}, {CUDA: "2", HIP: "2"}),
    ],
)
def test_a_slot_gets_its_share_of_the_gpus_that_the_worker_was_given(tmp_path, given, second):
    gpus = VisibleGpus(given, tmp_path)
    assert (len(gpus.ids), gpus.variables([1])) == (2, second)


def test_devices_are_counted_only_outside_a_job_and_if_no_variable_names_them(tmp_path):
    (tmp_path / "dev").mkdir()
    for name in ("nvidia0", "nvidia1", "nvidiactl", "nvidia-uvm"):
        (tmp_path / "dev" / name).touch()
    assert VisibleGpus({}, tmp_path).ids == ["0", "1"]
    assert [VisibleGpus({CUDA: text}, tmp_path).ids for text in ("", "-1", "NoDevFiles")] == [[], [], []]
    assert VisibleGpus({}, None).ids == []

    amd = tmp_path / "amd"
    for node, units in enumerate((0, 440, 440)):
        (folder := amd / f"sys/class/kfd/kfd/topology/nodes/{node}").mkdir(parents=True)
        (folder / "properties").write_text(f"cpu_cores_count 8\nsimd_count {units}\n")
    (amd / "dev").mkdir()
    (amd / "dev/kfd").touch()
    assert VisibleGpus({}, amd).variables([1]) == {CUDA: "1", ROCR: "1", HIP: "0"}


def test_this_machine_has_no_more_slots_than_its_gpus_allow(monkeypatch):
    monkeypatch.setenv(CUDA, "0,1,2,3,4")
    assert local_slots(study(slots=8, gpus_per_simulation=2)) == 2
    with pytest.raises(StudyError, match="needs 6, and this machine has 5"):
        local_slots(study(gpus_per_simulation=6))


def launch(variables, *words):
    environment = os.environ | variables | {"MPP_CORES": "4", "OMP_NUM_THREADS": "4", "MKL_NUM_THREADS": "2"}
    command = ["/bin/sh", "-c", '$MPP_MPIRUN "$@"', "sh", *words]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_a_launcher_of_the_users_own_gets_the_slot_and_the_arguments(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    hardware, shape = Hardware({"a": 2, "b": 2}, VisibleGpus({}, None)), SlotShape(4, 2)
    line = "printf '%s|' $OMP_NUM_THREADS $MKL_NUM_THREADS {{cores}} {{ hosts }} {{ hostfile }}"
    variables = SlotEnvironments(hardware, shape, line, tmp_path / "my run*", pin=True).first()
    hostfile = variables["MPP_HOSTFILE"]
    assert launch(variables, "a b", "$x").stdout == f"1|2|4|a,b|{hostfile}|a b|$x|"
    assert Path(hostfile).read_text() == "a\na\nb\nb\n"


@pytest.mark.parametrize(
    ("launcher", "expected"),
    [
        ("mpiexec.site -x 'a b'", "-np|4|--host|localhost:4|-x|a b|solver|"),
        ("mpiexec.site -np 1", "-np|1|solver|"),
        ("srun --mpi=pmi2", "-np|4|--host|localhost:4|solver|"),
    ],
)
def test_a_known_launcher_without_a_number_of_ranks_gets_our_flags(tmp_path, launcher, expected):
    for name in ("mpirun", "mpiexec.site"):
        (tmp_path / name).write_text('#!/bin/sh\n[ $1 = --version ] && echo Open MPI || printf "%s|" "$@"')
        (tmp_path / name).chmod(0o755)
    variables = lone_slot(SlotShape(4), launcher, tmp_path) | {"PATH": f"{tmp_path}:{os.defpath}"}
    assert launch(variables, "solver").stdout == expected


def test_without_an_mpi_the_launcher_says_so(tmp_path):
    (tmp_path / "bash").symlink_to("/bin/bash")
    done = launch(lone_slot(SlotShape(4), "srun", tmp_path) | {"PATH": str(tmp_path)}, "solver")
    assert done.returncode == 127 and "found no mpirun on the PATH" in done.stderr


@pytest.mark.parametrize(
    "launcher", [None, "srun --mpi=pmix -n {{ cores }}", "/usr/bin/ibrun", "mpiexec.hydra"]
)
def test_a_launcher_that_needs_a_job_stays_behind_when_the_study_runs_elsewhere(launcher):
    keys = {"cores_per_simulation": 4, "nodes_per_simulation": 2, "gpus_per_simulation": 2}
    moved = ClusterSettings(**ClusterSettings(kind="slurm", launcher=launcher, **keys).portable_table())
    assert (moved.shape, moved.launcher) == ((4, 1, 2), launcher if launcher == "mpiexec.hydra" else None)


@pytest.mark.systems
@pytest.mark.slow
@pytest.mark.parametrize(("mpi", "cores"), [("openmpi", 1), ("mpich", 2)])
def test_local_slots_run_at_once_on_cores_and_gpus_of_their_own(rig, mpi, cores):
    go = rig.folder / "go"
    command = f"$MPP_MPIRUN {sys.executable} -S {RANK} {mpi} {go}"
    keys = {"slots": 3, "cores_per_simulation": cores, "gpus_per_simulation": 2}
    rig.write_study(3, simulation=f"command = {json.dumps(command)}", **keys)
    cpus = sorted(os.sched_getaffinity(0))[:2]
    environment = mpi_environment(rig.folder, mpi) | {CUDA: "7,3,1,0,5"}
    two_cpus = ("taskset", "-c", ",".join(map(str, cpus)))
    run = rig.start(*two_cpus, sys.executable, "-m", "mpp_dist", "run", rig.study, env=environment)
    trials = ranks_in(rig.directory, 2 * cores).values()
    go.touch()
    run.ends()

    assert sorted([(rank[CUDA], rank[ROCR]) for rank in ranks] for ranks in trials) == [
        [("1,0", "1,0")] * cores,
        [("7,3", "7,3")] * cores,
    ]
    for rank in (rank for ranks in trials for rank in ranks):
        assert (rank["size"], rank["OMP_NUM_THREADS"], rank["MPP_HOSTS"]) == (
            cores,
            "1",
            socket.gethostname(),
        )
    # Ranks are confined only if the slots have all the CPUs, and no more than those.
    expected = [[cpu] for cpu in cpus] if len(cpus) == 2 * cores else [cpus, cpus]
    assert sorted(ranks[0]["cpus"] for ranks in trials) == expected
    assert [each.outputs["a"] for each in rig.result().evaluations] == [cores] * 3
