import asyncio
import os
import signal
import subprocess
import sys
import threading

import pytest

import mpp_dist as mpp
from tests.run.inline import PROBLEM, simulate
from tests.support import marked, survivors, wait_for

pytestmark = pytest.mark.slow

SCRIPT = """\
import os, pathlib, time
import mpp_dist as mpp
from sibling import shape

print("the script ran")
offset, here = 2.0, pathlib.Path(__file__).parent

def wait(x):
    while int(os.environ["MPP_TRIAL_ID"]) > 4 and (here / "hold").exists():
        time.sleep(0.02)
    return x

problem = mpp.Problem({"x": mpp.Real(0, 1)}, {"f": "minimize", "g": "maximize"})
try:
    result = mpp.optimize(
        lambda d: {"f": wait(d["x"]) + offset, "g": shape(d["x"])},
        problem, budget=12, seed=1, directory=here / "run",
    )
except KeyboardInterrupt:
    print("interrupted")
else:
    print(len(result.evaluations), all(e.outputs["f"] == e.design["x"] + offset for e in result.evaluations))
"""


def test_a_plain_script_with_a_lambda_is_interrupted_and_resumes(tmp_path):
    (tmp_path / "sibling.py").write_text("def shape(x):\n    return x**0.5\n")
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "hold").touch()
    command = {"args": [sys.executable, tmp_path / "script.py"], "env": marked(tmp_path), "text": True}
    process = subprocess.Popen(**command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_for(
        lambda: (tmp_path / "run/run.json").exists() and mpp.load(tmp_path / "run").spent == 4, "results"
    )
    assert mpp.load(tmp_path / "run").state == "running"
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert out == "the script ran\ninterrupted\n"
    assert "keeps 4 finished simulations" in err

    (tmp_path / "hold").unlink()
    done = subprocess.run(**command, capture_output=True)
    assert done.stdout == "the script ran\n12 True\n"
    assert "warning" not in done.stderr.lower()
    assert not survivors(tmp_path)


def test_it_works_inside_a_running_event_loop_and_leaves_the_process_as_it_was(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = (signal.getsignal(signal.SIGINT), sys.getswitchinterval(), dict(os.environ))

    async def notebook_cell():
        settings = {"method": "paper", "slots": 2, "timeout": "1m", "progress": False}
        return mpp.optimize(simulate, PROBLEM, budget=15, valid=lambda design: design["n"] != 1, **settings)

    result = asyncio.run(notebook_cell())
    assert (result.spent, result.directory.parent) == (15, tmp_path / "runs")
    assert {evaluation.design["n"] for evaluation in result.evaluations} == {0, 2, 3}
    assert result.evaluations == mpp.load(result.directory).evaluations
    assert before == (signal.getsignal(signal.SIGINT), sys.getswitchinterval(), dict(os.environ))
    assert not [thread.name for thread in threading.enumerate() if thread.name.startswith("mpp-")]
    assert capfd.readouterr().out == ""


def test_a_function_that_always_fails_raises_its_error(tmp_path):
    with pytest.raises(mpp.RunError, match=r"3 simulations in a row failed.*ZeroDivisionError"):
        mpp.optimize(lambda _: 1 / 0, PROBLEM, budget=50, directory=tmp_path, max_consecutive_failures=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"slot": 2}, "no setting 'slot'; did you mean 'slots'"),
        ({"directroy": "a"}, "did you mean 'directory'"),
        ({"budget": 0}, "budget: expected greater than"),
        ({"method": "gided"}, "did you mean 'guided'"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a distributed.Client"),
        ({"problem": {}}, "must be an mpp.Problem"),
        ({"simulate": "model.py"}, "must be a function"),
    ],
)
def test_a_wrong_argument_is_named_before_anything_is_written(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mpp.StudyError, match=message):
        mpp.optimize(**{"simulate": simulate, "problem": PROBLEM, "budget": 5} | arguments)
    assert not list(tmp_path.iterdir())
