"""Tasks of different cores and GPUs on a standing cluster. The GPUs are only names."""

import pytest

import mpp_dist
from tests.cluster.test_own_dask import LOOPBACK, dask, start_scheduler

pytestmark = pytest.mark.slow

STUDY = """\
name = "s"
budget = {budget}
seed = 1
variables.x = {{ min = 0, max = 1 }}
objectives = {{ size = "minimize", load_low = "maximize" }}
search = {{ {search} }}
cluster.lost_after = 3

[stages.mesh]
command = "sh {report} mesh; echo size = {{{{ x }}}}"
outputs.size = {{ regex = 'size = (\\S+)' }}

[stages.solve]
needs = ["mesh"]
for_each = {{ low = {{ f = 1 }}, middle = {{ f = 2 }}, high = {{ f = 3 }} }}
command = "sh {report} solve; echo load = {{{{ size }}}}"
cores = 2
gpus = 1
outputs.load = {{ regex = 'load = (\\S+)' }}
"""
# A GPU's folder exists while a task uses it, so a second user can't make it.
REPORT = """\
cd {folder}
[ -z "$CUDA_VISIBLE_DEVICES" ] || mkdir gpu-$CUDA_VISIBLE_DEVICES || touch clash
echo "$1 $MPP_CORES $OMP_NUM_THREADS $(wc -l < $MPP_HOSTFILE) gpus=${{CUDA_VISIBLE_DEVICES-all}}" >> starts
[ -z "$CUDA_VISIBLE_DEVICES" ] || {{ sleep 0.05; rmdir gpu-$CUDA_VISIBLE_DEVICES; }}
"""
TWO_GPUS = {"CUDA_VISIBLE_DEVICES": "4,7"}


def write_study(rig, budget=2, search='method = "paper"'):
    rig.study.mkdir(exist_ok=True)
    report = rig.folder / "report.sh"
    report.write_text(REPORT.format(folder=rig.gate.folder))
    (rig.study / "study.toml").write_text(STUDY.format(budget=budget, search=search, report=report))


def test_under_every_method_each_task_gets_its_own_cores_and_gpus(rig):
    start_scheduler(rig)
    # The large worker has cores for three solvers, and GPUs for two.
    large = (*LOOPBACK, "--no-dashboard", "--no-nanny", "--nthreads", 6)
    rig.start(*dask("worker"), rig.address, *large, env=TWO_GPUS)
    rig.worker("small", 1, "--host", "127.0.0.1", env={"CUDA_VISIBLE_DEVICES": ""})
    for method in ("guided", "paper", "sample", "grid"):
        write_study(rig, 3, f'method = "{method}"' + ", levels = 3" * (method == "grid"))
        rig.run("--dir", rig.folder / method).ends()
        assert [each.status for each in mpp_dist.load(rig.folder / method).evaluations] == ["ok"] * 3
    starts = (rig.gate.folder / "starts").read_text().splitlines()
    assert sorted(set(starts)) == ["mesh 1 1 1 gpus=", "solve 2 2 2 gpus=4", "solve 2 2 2 gpus=7"]
    assert (len(starts), starts.count("mesh 1 1 1 gpus=")) == (48, 12)
    assert not (rig.gate.folder / "clash").exists()


def test_a_stage_that_fits_no_worker_stops_the_run_and_a_larger_worker_resumes_it(rig):
    write_study(rig)
    rig.scheduler()
    rig.worker("plain", 2, env={"CUDA_VISIBLE_DEVICES": ""})
    assert "no worker is large enough for stage solve, which needs 2 cores and 1 GPU" in rig.run().ends(1)
    rig.worker("large", 2, env=TWO_GPUS).says("joined")
    rig.run().ends()
    starts = (rig.gate.folder / "starts").read_text()
    assert (starts.count("mesh"), starts.count("solve")) == (2, 6)


@pytest.mark.systems
def test_a_worker_that_does_not_see_the_run_directory_is_refused(rig, network):
    write_study(rig)
    hub, far = network.host("hub"), network.host("far")
    rig.scheduler("--host", "0.0.0.0", on=hub)
    far.hide(rig.study)
    rig.worker("far", 2, on=far, env=TWO_GPUS)
    output = rig.run(on=hub).ends(1)
    assert f"no worker can run this study: it doesn't see {rig.directory}, in which stages pass" in output
    assert (rig.gate.folder / "starts").read_text() == ""
