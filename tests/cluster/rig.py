"""Real processes for a test, and a study whose simulations keep a log of their own and end when told to."""

import contextlib
import itertools
import json
import subprocess

import psutil

import mpp_dist
from tests import preloaded
from tests.support import MPP, marked, survivors, wait_for

STUDY = """\
name = "s"
budget = {budget}
seed = 1
variables = {{ x = {{ min = 0, max = 1 }}, y = {{ min = 0, max = 1 }} }}
objectives = {{ a = "minimize", b = "minimize" }}
search = {{ method = "paper", schedule = "async" }}
simulation = {{ {simulation} }}

[cluster]
{cluster}
"""

MODEL = """\
import os, time
from pathlib import Path

GATE = Path({gate!r})

def simulate(design):
    line = f"{{os.environ['MPP_TRIAL_ID']}} {{os.getpid()}} {{time.time()}}"
    with (GATE / "starts").open("a") as log:
        print(line, file=log)
    turn = (GATE / "starts").read_text().splitlines().index(line)
    while turn >= int((GATE / "allowed").read_text()) or (GATE / f"hold-{{turn}}").exists():
        time.sleep(0.05)
    time.sleep({seconds})
    with (GATE / "ends").open("a") as log:
        print(line, file=log)
    return {{"a": design["x"], "b": 1 - design["x"] + design["y"]}}
"""


class Process:
    def __init__(self, command, log, start, **options):
        self._log = log
        with log.open("wb") as stream:
            self.popen = start(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, **options
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def says(self, text, times=1, seconds=120):
        def said():
            ended = self.popen.poll() is not None
            found = self.output.count(text) >= times
            assert found or not ended, f"it ended without saying {text!r}:\n{self.output}"
            return found

        wait_for(said, repr(text), seconds)

    def ends(self, code=0, seconds=200):
        assert self.popen.wait(seconds) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Gate:
    """Lets a given number of simulations end, in the order in which they started."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name in ("starts", "ends"):
            (folder / name).touch()
        self.open()

    def allow(self, count):
        (self.folder / "draft").write_text(str(count))
        (self.folder / "draft").replace(self.folder / "allowed")

    def open(self):
        self.allow(10**6)

    def hold(self, turn):
        (self.folder / f"hold-{turn}").touch()

    def _ids(self, name):
        return [int(line.split()[0]) for line in (self.folder / name).read_text().splitlines()]

    @property
    def starts(self):
        return self._ids("starts")

    @property
    def ends(self):
        return self._ids("ends")

    def await_starts(self, count):
        wait_for(lambda: len(self.starts) >= count, f"{count} starts", 150)

    def await_ends(self, count):
        wait_for(lambda: len(self.ends) >= count, f"{count} ends", 150)


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.study = folder / "study"
        self.directory = self.study / "runs" / "s"
        self.gate = Gate(folder / "gate")
        self.processes = []
        self._numbers = itertools.count()
        self.environment = {
            name: value
            for name, value in marked(folder).items()
            if not name.startswith(("MPP_", "DASK_", "XDG_", "SLURM_"))
        }
        for variable in ("HOME", "TMPDIR"):
            (folder / variable).mkdir()
            self.environment[variable] = str(folder / variable)
        self.credentials = folder / "HOME/.config/mpp-dist/credentials.pem"

    def write_study(self, budget, *, seconds=0, simulation='function = "model.py:simulate"', **cluster):
        self.study.mkdir(exist_ok=True)
        table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in cluster.items())
        (self.study / "study.toml").write_text(
            STUDY.format(budget=budget, simulation=simulation, cluster=table)
        )
        (self.study / "model.py").write_text(MODEL.format(gate=str(self.gate.folder), seconds=seconds))

    def start(self, *command, on=None, env=None, cwd=None, fresh=False):
        """Start a process. Python is forked with its imports done, unless it is `on` a host or `fresh`."""
        log = self.folder / f"process-{next(self._numbers)}.log"
        command = on.command(*command, cwd=cwd or self.folder) if on else command
        process = Process(
            command,
            log,
            subprocess.Popen if fresh else preloaded.popen,
            env=self.environment | (env or {}),
            cwd=cwd or self.folder,
        )
        self.processes.append(process)
        return process

    def mpp(self, *arguments, **options):
        return self.start(*MPP, *arguments, **options)

    def scheduler(self, *arguments, **options):
        """Start a scheduler, wait until it listens, and use its address from then on."""
        process = self.mpp("scheduler", *(arguments or ("--port", "0")), **options)
        process.says("run a study with")
        self.address = process.output.split()[0]
        return process

    def worker(self, name, slots=1, *arguments, **options):
        return self.mpp("worker", self.address, "--name", name, "--slots", slots, *arguments, **options)

    def run(self, *arguments, **options):
        return self.mpp("run", self.study, "--scheduler", self.address, *arguments, **options)

    def result(self):
        return mpp_dist.load(self.directory)

    def await_slots(self, count):
        def slots():
            with contextlib.suppress(mpp_dist.MppError):
                return self.result().summary()["slots"]

        wait_for(lambda: slots() == count, f"{count} slots")

    def assert_complete(self, budget, *, repeats=0):
        """Check that every trial is `ok`, and that the simulation's own log shows `repeats` restarts."""
        result, starts = self.result(), self.gate.starts
        assert (result.state, result.spent) == ("finished", budget)
        assert [each.reason for each in result.evaluations if each.status != "ok"] == []
        assert set(starts) == {each.id for each in result.evaluations}
        assert len(starts) == budget + repeats

    def await_no_process(self):
        wait_for(lambda: not survivors(self.folder), "every process to end")

    def close(self):
        for process in self.processes:
            process.kill()
            # Pytest shows this if the test failed.
            print(f"$ {' '.join(process.popen.args)[-200:]}\n{process.output[-5000:]}")
        for process in survivors(self.folder):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
