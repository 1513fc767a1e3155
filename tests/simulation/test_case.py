"""The case folder: what reaches a work directory, here and on a host that can't see the study."""

import pickle
import shutil

import pytest

from mpp_dist.simulation.packaging import packing
from mpp_dist.simulation.simulator import UnfitHostError
from tests.simulation.support import WRITE_F, trial

FROM_OUT = {"outputs": {"f": {"file": "out", "regex": r"(\S+)"}}}


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def test_the_case_is_copied_rendered_and_linked(bench):
    bench.write("case/deck.j2", "x = {{ x }}\n")
    bench.write("case/deck", "rendered by hand, long ago")
    bench.write("case/run", f"#!/bin/sh\n{WRITE_F}", 0o555)
    bench.write("case/__pycache__/old.pyc", "")
    (bench.folder / "case/empty").mkdir()
    (bench.folder / "case/table").symlink_to(bench.write("shared/table", "1 2"))
    mesh = bench.write("case/mesh/points", "0 0 0")
    assert bench.simulator(command="./run", case="case", link="mesh").run(trial()).status == "ok"
    workdir = bench.store.workdir(1)
    assert listing(workdir) == [
        "deck",
        "design.json",
        "empty",
        "mesh",
        "mesh/points",
        "results.json",
        "run",
        "table",
    ]
    assert (workdir / "deck").read_text() == "x = 0.5\n"
    assert (workdir / "mesh/points").readlink() == mesh
    assert not (workdir / "mesh").is_symlink() and not (workdir / "table").is_symlink()
    bench.store.discard([1])
    assert mesh.read_text() == "0 0 0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stale", "top", "settings"),
    [
        ("results.json", None, {}),
        ("results.json", None, {"link": "*"}),
        ("results.out", None, {"format": "dakota"}),
        ("post/0/f.dat", {"outputs": {"f": {"file": "post/*/f.dat", "column": 1}}}, {}),
        ("post/f.dat", {"outputs": {"f": {"file": "./post/f.dat", "column": 1}}}, {}),
    ],
)
def test_an_old_result_in_the_case_is_never_read(bench, stale, top, settings):
    bench.write(f"case/{stale}", '{"f": 1}\n' if stale.endswith("json") else "1\n")
    package = bench.pack(top=top, command="true", case="case", **settings)
    assert package.left_out == (stale,)
    assert bench.start(package).run(trial()).reason.startswith("missing file")


def test_the_studys_own_folder_may_be_the_case(bench):
    bench.store = type(bench.store)(bench.folder / "today")
    for name in ("deck", "runs/a/big", "older/journal.jsonl", "venv/pyvenv.cfg", "today/x", ".git/HEAD"):
        bench.write(name, "")
    package = packing.pack(bench.study(command=WRITE_F, case="."), ship=False, exclude=bench.store.scratch)
    bench.start(package).run(trial())
    assert listing(bench.store.workdir(1)) == ["deck", "design.json", "results.json"]


def test_edits_during_a_run_reach_no_trial_even_on_a_restarted_worker(bench):
    bench.write("case/a", "1")
    bench.write("case/b.j2", "2\n")
    settings = {"top": FROM_OUT, "command": "cat a b > out", "case": "case"}
    package = bench.pack(**settings)
    simulator = bench.start(package)
    bench.write("case/a", "3")
    bench.write("case/b.j2", "4\n")
    assert simulator.run(trial(1)).outputs == bench.start(package).run(trial(2)).outputs == {"f": 12}
    resumed = bench.pack(**settings)
    assert resumed.digest != package.digest
    assert all(resumed.fingerprints[name] != package.fingerprints[name] for name in ("case/a", "case/b.j2"))
    assert bench.start(resumed).run(trial(3)).outputs == {"f": 34}


def test_a_case_edited_before_any_worker_copied_it_is_refused(bench):
    bench.write("case/a", "1")
    package = bench.pack(command=WRITE_F, case="case")
    bench.write("case/a", "2")
    with pytest.raises(UnfitHostError, match="has changed since the run started"):
        bench.start(package)


def test_a_solver_that_writes_through_a_link_gives_no_result(bench):
    bench.write("case/mesh", "points")
    outcome = bench.simulator(command=f"echo moved >> mesh; {WRITE_F}", case="case", link=["mesh"]).run(
        trial()
    )
    assert outcome.reason.startswith("linked file changed during the run: mesh")


def shipped(bench):
    bench.write("../common/case/a", "1")
    bench.write("data/b", "2\n")
    bench.write(".env", "TOKEN=1")
    bench.write(
        "solve.sh", '#!/bin/sh\ncat a "$MPP_STUDY_DIR/data/b" > out; echo "$MPP_STUDY_DIR" > home', 0o755
    )
    package = bench.pack(top=FROM_OUT, ship=True, command='"$MPP_STUDY_DIR"/solve.sh', case="../common/case")
    return pickle.loads(pickle.dumps(package))


def home(bench):
    return (bench.store.workdir(1) / "home").read_text().strip()


def test_a_worker_that_sees_the_same_files_uses_them(bench):
    assert bench.start(shipped(bench)).run(trial()).outputs == {"f": 12}
    assert home(bench) == str(bench.folder)


def test_a_worker_uses_the_original_folder_after_other_files_have_gone_or_changed(bench):
    notes = bench.write("notes.txt", "")
    package = shipped(bench)
    notes.unlink()
    bench.write("data/b", "3\n")
    outcome = bench.start(package).run(trial())
    assert (outcome.outputs, outcome.warnings, home(bench)) == ({"f": 13}, {}, str(bench.folder))


@pytest.mark.parametrize("other_host", ["has nothing", "has another version", "has a part"])
def test_any_other_worker_unpacks_a_copy(bench, other_host):
    package = shipped(bench)
    assert set(package.fingerprints) == {"solve.sh", "../common/case/a"}
    if other_host == "has nothing":
        shutil.rmtree(bench.folder)
        shutil.rmtree(bench.root / "common")
    elif other_host == "has a part":
        before = bench.folder.rename(bench.root / "original")
        shutil.copytree(before, bench.folder, ignore=shutil.ignore_patterns("data"))
    else:
        bench.write("solve.sh", "exit 1")
    outcome = bench.start(package).run(trial())
    assert outcome.outputs == {"f": 12}
    assert list(outcome.warnings) == ["copy of the study"] * (other_host != "has nothing")
    assert home(bench).startswith(str(bench.store.inputs))
    assert not list(bench.store.inputs.rglob(".env"))


def test_a_folder_too_large_to_send_must_be_seen(bench, monkeypatch):
    monkeypatch.setattr(packing, "MAX_SHIPPED_BYTES", 10)
    package = shipped(bench)
    assert bench.start(package).run(trial()).outputs == {"f": 12}
    shutil.rmtree(bench.folder)
    with pytest.raises(UnfitHostError, match=r"can't be read here.*too large to send"):
        bench.start(package)


def test_only_the_workers_need_the_solver(bench):
    package = bench.pack(ship=True, command="cluster_only_solver -i deck")
    with pytest.raises(UnfitHostError, match="'cluster_only_solver' was not found"):
        bench.start(package)
