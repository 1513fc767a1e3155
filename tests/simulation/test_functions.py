"""Python functions: whatever one does, it costs one evaluation at most."""

import os
import sys
from dataclasses import replace

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.simulation.packaging.packing import load_valid
from mpp_dist.simulation.simulator import UnfitHostError
from mpp_dist.simulation.slot.log import MAX_LOG_BYTES
from tests.simulation.support import trial
from tests.support import wait_for

MISBEHAVING = """
    import ctypes, os, re, signal, sys, threading, time

    def simulate(design):
        if design["x"] == 1:
            {}
        return {{"f": design["x"]}}
"""


def test_imports_are_paid_once_and_each_trial_has_its_own_directory(bench):
    source = """
        import os
        IMPORTED_IN = os.getcwd()

        def simulate(design):
            found = sorted(os.listdir())
            open("left.txt", "w").close()
            here = os.getcwd()
            os.chdir("/")
            seen = {"pid": os.getpid(), "here": here, "found": found, "home": IMPORTED_IN}
            names = ("MPP_TRIAL_ID", "MPP_STUDY_DIR", "MPP_CORES", "OMP_NUM_THREADS")
            return {"f": design.pop("x"), **seen, **{name: os.environ[name] for name in names}}
    """
    simulator = bench.model(source, {"cluster": {"cores_per_simulation": 3}})
    given = trial(7, 2.0)
    first, second = simulator.run(trial(3)).outputs, simulator.run(given).outputs
    assert second == {
        "f": 2.0,
        "pid": first["pid"],
        "here": str(bench.store.workdir(7)),
        "found": ["design.json"],
        "home": str(bench.folder),
        "MPP_TRIAL_ID": "7",
        "MPP_STUDY_DIR": str(bench.folder),
        "MPP_CORES": "3",
        "OMP_NUM_THREADS": "3",
    }
    assert first["pid"] != os.getpid()
    assert given.design == bench.store.read(7)[0] == {"x": 2.0}
    assert [path.name for path in bench.folder.iterdir()] == ["model.py"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise ValueError('bad\\nmesh')", "ValueError: bad mesh"),
        ("raise KeyboardInterrupt", "KeyboardInterrupt"),
        ("raise OSError(2, 'No such file')", "FileNotFoundError"),
        ("sys.exit(3)", "sys.exit(3) was called"),
        ("sys.exit()", "sys.exit(None) was called"),
        ("os._exit(0)", "the Python process ended: exit code 0"),
        ("ctypes.string_at(0)", "killed by SIGSEGV"),
        ("os.abort()", "killed by SIGABRT"),
        ("os.closerange(3, 100); return {'f': 1}", "the Python process ended"),
        ("input()", "EOFError"),
        ("return {'f': float('nan')}", "output 'f' is nan"),
        ("return {'F': 1}", "output 'f' is missing"),
        ("return 1.0", "expected a dict"),
        ("return None", "expected a dict"),
        ("return {'f': 1, 'big': 'x' * 2_000_000}", "the outputs take"),
        ("return {'f': 1, 'odd': type('Odd', (), {'__str__': None})()}", "unusable outputs: TypeError"),
    ],
)
def test_a_fault_costs_one_evaluation(bench, fault, reason):
    simulator = bench.model(MISBEHAVING.format(fault))
    outcome = simulator.run(trial(1, 1))
    assert (outcome.status, outcome.outputs) == ("failed", {})
    assert outcome.reason.startswith(reason)
    assert simulator.run(trial(2, 2)).outputs == {"f": 2}


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["raise ValueError", "ctypes.string_at(0)", "time.sleep(600)"])
def test_the_log_shows_the_users_line_and_none_of_ours(bench, fault):
    simulator = bench.model(MISBEHAVING.format(fault), timeout=2 if "sleep" in fault else None)
    log = simulator.run(trial(1, 1)).log
    assert 'model.py", line 5' in log
    assert "runner.py" not in log


@pytest.mark.slow
@pytest.mark.parametrize(
    "hang",
    [
        "re.match('(a+)+$', 'a' * 99 + 'b')",
        "signal.signal(signal.SIGTERM, signal.SIG_IGN); ctypes.PyDLL(None).sleep(600)",
        "os.kill(os.getpid(), signal.SIGSTOP)",
        "[print('x' * 9999) for _ in iter(int, 1)]",
    ],
)
def test_a_hang_is_a_timeout(bench, hang):
    outcome = bench.model(MISBEHAVING.format(hang), timeout=0.5).run(trial(1, 1))
    assert (outcome.status, outcome.reason) == ("timeout", "timeout after 0.5 s")
    assert sum(path.stat().st_size for path in bench.store.workdir(1).glob("mpp.log")) <= MAX_LOG_BYTES


def test_a_slow_import_is_not_charged_to_the_timeout(bench):
    simulator = bench.model("import time\ntime.sleep(2.5)\nsimulate = lambda design: {'f': 1}", timeout=2)
    assert simulator.run(trial()).status == "ok"


def test_a_forked_child_that_returns_does_not_answer(bench):
    source = """
        import os

        def simulate(design):
            if os.fork() == 0:
                return {"f": -1}
            os.wait()
            return {"f": design["x"]}
    """
    simulator = bench.model(source)
    assert [simulator.run(trial(id, id)).outputs["f"] for id in (1, 2, 3)] == [1, 2, 3]


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_multiprocessing_works_inside_a_function(bench, method):
    source = f"""
        import multiprocessing

        def square(x):
            return x * x

        def simulate(design):
            with multiprocessing.get_context("{method}").Pool(1) as pool:
                return {{"f": sum(pool.map(square, [design["x"], 1]))}}
    """
    simulator = bench.model(source)
    assert [simulator.run(trial(id, id)).outputs["f"] for id in (2, 3)] == [5, 10]


def test_a_pool_kept_from_an_earlier_trial_is_not_left_broken(bench):
    source = """
        import functools, multiprocessing
        pool = functools.cache(lambda: multiprocessing.get_context("fork").Pool(1))

        def simulate(design):
            return {"f": pool().apply(abs, [design["x"]])}
    """
    simulator = bench.model(source, timeout=60)
    assert [simulator.run(trial(id, id)).outputs["f"] for id in (1, 2)] == [1, 2]


def test_a_trials_processes_end_with_it_and_an_imports_stay(bench):
    source = """
        import os, subprocess
        engine = subprocess.Popen(["cat"], stdin=subprocess.PIPE)

        def simulate(design):
            if design["x"] == 3:
                os.system("setsid sleep 600 &")
            return {"f": engine.pid}
    """
    simulator = bench.model(source)
    assert simulator.run(trial(1, 1)).outputs == simulator.run(trial(2, 2)).outputs
    assert bench.running("cat")
    assert simulator.run(trial(3, 3)).status == "ok"
    assert not bench.running("sleep")


def test_closing_lets_a_module_flush_and_clean_up(bench):
    source = """
        import atexit
        notes = open("notes.txt", "w")
        atexit.register(notes.write, "and left")

        def simulate(design):
            return {"f": notes.write("ran ")}
    """
    simulator = bench.model(source)
    simulator.run(trial())
    simulator.close()
    assert (bench.folder / "notes.txt").read_text() == "ran and left"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import absent_solver", "import failed: model.py:simulate: ModuleNotFoundError: No module named"),
        ("raise SystemExit(2)", "import failed: model.py:simulate: sys.exit(2)"),
        ("import os; os.abort()", "import failed: killed by SIGABRT"),
        ("", "import failed: model.py:simulate: TypeError: simulate is a int, not a function"),
    ],
)
def test_a_failed_import_makes_the_host_unfit(bench, source, reason):
    simulator = bench.model(f"{source}\nsimulate = 1")
    with pytest.raises(UnfitHostError) as caught:
        simulator.verify()
    assert str(caught.value).startswith(reason)
    assert simulator.run(trial()).reason.startswith(reason)


def test_an_import_that_hangs_is_given_up(bench):
    bench.write("model.py", "import time\ntime.sleep(600)\nsimulate = 1")
    package = bench.pack(function="model.py:simulate")
    simulator = bench.start(replace(package, job=replace(package.job, load_timeout=0.5)))
    with pytest.raises(UnfitHostError, match=r"import failed: timeout after 0\.5 s"):
        simulator.verify()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["json", "select", "random", "profile", "mpp_dist", "runner", "my model.v2"])
def test_a_file_may_be_named_like_any_module(bench, monkeypatch, name):
    bench.write(f"{name}.py", "import json\ndef simulate(design):\n    return json.loads('{\"f\": 4}')")
    monkeypatch.chdir(bench.folder)
    assert bench.simulator(function=f"{name}.py:simulate").run(trial()).outputs == {"f": 4}


def test_a_neighbour_hides_a_standard_module_as_it_does_for_a_script(bench):
    bench.write("profile.py", "CHORD = 3")
    simulator = bench.model("from profile import CHORD\nsimulate = lambda design: {'f': CHORD}")
    assert simulator.run(trial()).outputs == {"f": 3}


@pytest.mark.parametrize("reference", ["wing/model.py:Model.simulate", "wing.model:Model.simulate"])
def test_a_module_of_a_package(bench, reference):
    bench.write("wing/__init__.py", "")
    bench.write("wing/loads.py", "GUST = 9")
    bench.write(
        "wing/model.py", "from .loads import GUST\nclass Model:\n    simulate = lambda design: {'f': GUST}"
    )
    package = bench.pack(function=reference)
    assert set(package.fingerprints) == {"wing/__init__.py", "wing/loads.py", "wing/model.py"}
    assert bench.start(package).run(trial()).outputs == {"f": 9}


def test_edits_during_a_run_do_not_reach_a_restarted_slot(bench):
    bench.write("loads.py", "GUST = 1")
    source = """
        import os

        def simulate(design):
            from loads import GUST
            return {"f": GUST if design["x"] else os.abort()}
    """
    simulator = bench.model(source)
    assert simulator.run(trial(1, 0)).status == "failed"
    bench.write("loads.py", "GUST = 2")
    bench.write("model.py", "half an edit (")
    assert simulator.run(trial(2, 1)).outputs == {"f": 1}


def test_a_function_may_leave_the_reading_to_outputs(bench):
    top = {"outputs": {"f": {"regex": r"drag (\S+)"}}}
    source = "import ctypes\ndef simulate(design):\n    ctypes.CDLL(None).printf(b'done, drag 1.5D+01\\n')"
    assert bench.model(source, top, require="done").run(trial()).outputs == {"f": 15}


@pytest.mark.slow
def test_a_function_is_held_to_its_plausible_range(bench):
    top = {"outputs": {"f": {"plausible": {"min": 1, "max": 2}}}}
    simulator = bench.simulator(lambda design: {"f": design["x"]}, top)
    assert [simulator.run(trial(id, x)).reason for id, x in enumerate([0.5, 1, 2, 9.1], 1)] == [
        "implausible output 'f': 0.5 is below 1",
        None,
        None,
        "implausible output 'f': 9.1 is above 2",
    ]


def test_a_slot_loads_only_the_standard_library(bench):
    simulator = bench.model("import sys\nsimulate = lambda design: {'f': 0, 'modules': list(sys.modules)}")
    loaded = {name.partition(".")[0] for name in simulator.run(trial()).outputs["modules"]}
    assert loaded.isdisjoint({"numpy", "pydantic", "jinja2", "psutil", "cloudpickle", "dask", "rich"})


def test_many_slots_run_at_once(bench):
    source = """
        import os, time

        def simulate(design):
            open(f"../../arrived-{design['x']}", "w").close()
            while not os.path.exists("../../go"):
                time.sleep(0.1)
            return {"f": os.getpid()}
    """
    simulator = bench.model(source)
    futures = [bench.threads.submit(simulator.run, trial(id, id)) for id in range(1, 65)]
    wait_for(lambda: len(list(bench.store.scratch.glob("arrived-*"))) == 64, "64 simulations at once")
    (bench.store.scratch / "go").touch()
    assert len({future.result().outputs["f"] for future in futures}) == 64


def test_valid_runs_here_on_a_copy_and_leaves_no_module_behind(bench, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    bench.write("limits.py", "MOST = 5")
    bench.write(
        "geometry.py", "from limits import MOST\ndef fits(design):\n    return design.pop('x') < MOST"
    )
    valid = load_valid(bench.study(valid="geometry.py:fits"))
    design = {"x": 4}
    assert (valid(design), valid({"x": 6}), design) == (True, False, {"x": 4})
    assert {"geometry", "limits"}.isdisjoint(sys.modules)
    assert sys.path[-1] == str(bench.folder)
    assert load_valid(bench.study()) is None


@pytest.mark.parametrize(("body", "message"), [("pass", "returned None"), ("design['y']", "KeyError: 'y'")])
def test_a_broken_valid_is_a_fault_of_the_study(bench, monkeypatch, body, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    bench.write("geometry.py", f"def fits(design):\n    {body}")
    with pytest.raises(StudyError, match=message):
        load_valid(bench.study(valid="geometry.py:fits"))({"x": 1})


def test_a_module_on_the_studys_own_pythonpath(bench):
    bench.write("../lib/vendor_model.py", "simulate = lambda design: {'f': 5}")
    simulator = bench.simulator(function="vendor_model:simulate", env={"PYTHONPATH": "$MPP_STUDY_DIR/../lib"})
    assert simulator.run(trial()).outputs == {"f": 5}
