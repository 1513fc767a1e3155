"""The search in a real process. `valid` runs in this one during a proposal, so it times each fault."""

import contextlib
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import mpp_dist as mpp
from mpp_dist.run.proposals import proposer
from tests.run.inline import Notices, outcome_of, run_inline
from tests.support import ROOT, marked, survivors, wait_for, with_arguments

pytestmark = pytest.mark.slow

GENERATIONAL = {"method": "guided", "schedule": "generational"}
LOST = "the search's process was lost"


def searches(processes=None):
    processes = psutil.Process().children() if processes is None else processes
    return with_arguments(processes, "mpp_dist.run.proposals")


def test_a_killed_a_frozen_and_a_stopped_search_change_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(proposer, "_STALLED", 1.5)
    run, simulated, release = tmp_path / "run", [], threading.Event()
    lock = threading.Lock()  # It can't be pickled.

    def stop_during_the_proposal():
        (run / "stop").touch()
        release.wait(60)

    faults = {
        5: lambda: searches()[0].kill(),
        14: lambda: searches()[0].suspend(),
        20: stop_during_the_proposal,
    }

    def allowed(design):
        return design["n"] != 2

    def valid(design):
        with lock:
            fault = faults.pop(min(faults)) if faults and len(simulated) >= min(faults) else None
        if fault:
            fault()
        return allowed(design)

    def outcome(design):
        simulated.append(design)
        return outcome_of(design)

    options = {"budget": 30, "search": GENERATIONAL, "valid": valid, "outcome": outcome, "isolated": True}
    try:
        stopped, _ = run_inline(run, slots=2, display=(shown := Notices()), **options)
        assert (stopped.error, stopped.result.state, faults) == (None, "stopped", {})
        assert not searches()
        assert any(thread.name == "mpp-search-reader" for thread in threading.enumerate()), "the stop waited"
    finally:
        release.set()
    assert sum(LOST in text for text in shown.texts) == 1
    log = (run / "coordinator.log").read_text()
    assert "the search ended with signal 9" in log
    assert "the search stood still" in log

    monkeypatch.undo()
    with ThreadPoolExecutor() as threads:
        resumed, _ = threads.submit(run_inline, run, slots=5, **options).result()
    expected, _ = run_inline(tmp_path / "calm", slots=1, budget=30, search=GENERATIONAL, valid=allowed)
    assert len(simulated) == 30
    assert {e.id: e for e in resumed.result.evaluations} == {e.id: e for e in expected.result.evaluations}


def test_a_search_that_keeps_dying_stops_the_run_with_its_last_words(tmp_path, monkeypatch):
    run_inline(tmp_path / "run", budget=4, search=GENERATIONAL)
    (tmp_path / "numpy.py").write_text("raise MemoryError('no room')")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        ended, _ = run_inline(tmp_path / "run", budget=6, search=GENERATIONAL, isolated=True)
    assert isinstance(ended.error, mpp.RunError)
    assert "ended with exit code 1 (MemoryError: no room)" in str(ended.error)
    assert "Traceback" in (tmp_path / "run/coordinator.log").read_text()
    assert run_inline(tmp_path / "run", budget=6, search=GENERATIONAL)[1] == [5, 6]


def test_an_error_of_valid_reaches_the_user_as_it_does_without_a_process(tmp_path):
    class LocalError(Exception):
        pass

    def valid(_design):
        raise LocalError("no geometry")

    options = {"budget": 9, "search": GENERATIONAL, "valid": valid}
    errors = [run_inline(tmp_path / str(own), isolated=own, **options)[0].error for own in (True, False)]
    assert [(type(error), type(error.__cause__)) for error in errors] == [(mpp.StudyError, LocalError)] * 2
    assert str(errors[0]) == str(errors[1])


HOLDING = """\
import os, pathlib, sys, time
from tests.run.inline import run_inline

def valid(design):
    if sys.argv[2] == "fork" and not os.fork():
        time.sleep(60)
        os._exit(0)
    print("proposing", flush=True)
    time.sleep(60)

run_inline(pathlib.Path(sys.argv[1]), budget=5, search={"method": "guided"}, valid=valid, isolated=True)
"""


@pytest.mark.parametrize("twist", ["frozen", "fork"])
def test_the_search_has_one_blas_thread_and_dies_with_its_coordinator(tmp_path, twist):
    environment = marked(tmp_path) | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", HOLDING, tmp_path / "run", twist]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as coordinator:
        try:
            assert coordinator.stdout.readline() == b"proposing\n"
            (search,) = searches(survivors(tmp_path))
            wait_for(lambda: search.num_threads() == 2, "only the loop and the coordinator's watcher", 30)
            if twist == "frozen":
                search.suspend()
            coordinator.kill()
            coordinator.wait()
            wait_for(lambda: search.pid not in [each.pid for each in survivors(tmp_path)], "its end", 30)
        finally:
            for process in survivors(tmp_path):
                with contextlib.suppress(psutil.Error):
                    process.kill()
