"""Callables given to `mpp.optimize`, on this host and on one that has none of the user's files."""

import functools
import importlib.util
import pickle
import shutil
import subprocess
import sys
import threading

import pytest

from mpp_dist.errors import StudyError
from tests.simulation.support import trial
from tests.support import ROOT

SCRIPT = """
    import multiprocessing, pickle, sys
    from pathlib import Path
    from mpp_dist.simulation.packaging.packing import pack
    from mpp_dist.study import Study
    import wing

    def square(x):
        return x * x

    def simulate(design):
        from late import OFFSET
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return {"f": wing.lift(pool.apply(square, [design["x"]])) + OFFSET}

    problem = {"variables": {"x": {"min": 0, "max": 9}}, "objectives": {"f": "minimize"}}
    study = Study(folder=Path.cwd(), budget=1, **problem)
    packages = [pack(study, function, ship=sys.argv[1] == "True") for function in (simulate, wing.simulate)]
    sys.stdout.buffer.write(pickle.dumps(packages))
"""


def scaled(factor, design):
    return {"f": factor * design["x"]}


class Model:
    def __call__(self, design):
        return {"f": 3 * design["x"]}


@pytest.mark.slow
def test_lambdas_closures_partials_and_objects(bench):
    factor = 3
    functions = [
        lambda design: {"f": factor * design["x"]},
        functools.partial(scaled, 3),
        Model(),
        Model().__call__,
    ]
    for id, function in enumerate(functions, 1):
        assert bench.simulator(function).run(trial(id, 2)).outputs == {"f": 6}


def test_a_notebooks_function_has_no_file(bench):
    cells = {"__name__": "__main__"}
    exec(
        "import math\nclass Wing:\n    span = 4\ndef simulate(d):\n    return {'f': math.sqrt(Wing.span)}",
        cells,
    )
    assert bench.simulator(cells["simulate"]).run(trial()).outputs == {"f": 2}


@pytest.mark.slow
def test_a_module_that_cannot_be_imported_by_name(bench, monkeypatch):
    spec = importlib.util.spec_from_file_location(
        "loaded.by_path", bench.write("m.py", "def f(d): return {'f': 8}")
    )
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "loaded", type(sys)("loaded"))
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    assert bench.simulator(module.f).run(trial()).outputs == {"f": 8}


@pytest.mark.slow
@pytest.mark.parametrize("ship", [False, True])
def test_a_scripts_function_and_its_neighbours(bench, ship):
    bench.write("air.py", "DENSITY = 10")
    bench.write(
        "wing.py", "import air\ndef lift(x): return air.DENSITY * x\ndef simulate(d): return {'f': lift(1)}"
    )
    bench.write("late.py", "OFFSET = 1")
    bench.write("private.txt", "not for workers")
    command = [sys.executable, bench.write("main.py", SCRIPT), str(ship)]
    packages = pickle.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    if ship:
        assert {path.rpartition("/")[2] for path in packages[0].shipped_files} == {
            "air.py",
            "wing.py",
            "late.py",
        }
        shutil.rmtree(bench.folder)
    assert bench.start(packages[0]).run(trial(1, 3)).outputs == {"f": 91}
    assert bench.start(packages[1]).run(trial(2, 3)).outputs == {"f": 10}


def test_what_cannot_be_sent_is_refused_before_the_run(bench):
    lock = threading.Lock()
    with pytest.raises(StudyError, match=r"can't be sent to a worker.*lock.*inside the function"):
        bench.pack(lambda design: lock)
    with pytest.raises(StudyError, match="must be a function"):
        bench.pack("model.py")


@pytest.mark.slow
def test_a_module_that_optimises_while_it_is_imported_is_not_imported_again(bench, monkeypatch):
    source = """
        import builtins

        def simulate(design):
            return {"f": 7}

        package = builtins.bench.pack(simulate)
    """
    bench.write("unguarded.py", source)
    monkeypatch.syspath_prepend(bench.folder)
    monkeypatch.setattr("builtins.bench", bench, raising=False)
    package = importlib.import_module("unguarded").package
    del sys.modules["unguarded"]
    assert bench.start(package).run(trial()).outputs == {"f": 7}
