"""A real `mpp serve` on loopback, and studies whose pace a test controls."""

import io
import json
import subprocess
import tarfile
import time
from collections import Counter

import httpx

from tests import preloaded
from tests.support import MPP, marked, survivors, wait_for, with_arguments

MODEL = """
import os, pathlib, time

def simulate(design):
    control, trial = pathlib.Path(os.environ["CONTROL"]), int(os.environ["MPP_TRIAL_ID"])
    (control / "environment").write_text(repr(os.environ))
    with open(control / "started", "a") as file:
        print(trial, file=file)
    while trial > int((control / "gate").read_text()):
        time.sleep(0.02)
    time.sleep(float(os.environ["PAUSE"]))
    return {"cost": design["x"] + design["y"], "risk": 1 - design["x"] + design["y"]}
"""

STUDY = """
name = {name}
budget = {budget}
seed = 1
[variables]
x = {{ min = 0.0, max = 1.0 }}
y = {{ min = 0.0, max = 1.0 }}
[objectives]
cost = "minimize"
risk = "minimize"
[search]
method = "paper"
schedule = "async"
[simulation]
function = "model.py:simulate"
env = {{ CONTROL = {control}, PAUSE = {pause} }}
{more}
"""


class Gated:
    """A study whose trials with an id above the gate wait for it to rise."""

    def __init__(self, home, *, name="gated", budget=12, gate=10**6, pause=0, more=""):
        self.folder, self.control = home / "study", home / "control"
        self.folder.mkdir(parents=True)
        self.control.mkdir()
        text = STUDY.format(
            name=json.dumps(name),
            budget=budget,
            control=json.dumps(str(self.control)),
            pause=pause,
            more=more,
        )
        (self.folder / "study.toml").write_text(text)
        (self.folder / "model.py").write_text(MODEL)
        (self.control / "started").touch()
        self.open(gate)

    def open(self, gate=10**6):
        (self.control / "draft").write_text(str(gate))
        (self.control / "draft").replace(self.control / "gate")

    def starts(self):
        return Counter(map(int, (self.control / "started").read_text().split()))

    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir()}


def tar_of(files, mode="w:gz"):
    """`files` maps a name to its content, or to the attributes of a special member."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as tar:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            if isinstance(content, dict):
                for key, value in content.items():
                    setattr(info, key, value)
                content = b""
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


class Served:
    def __init__(self, home, *flags, token=None, fresh=False, **client_options):
        """The service and its children are forked with their imports done, unless it is `fresh`."""
        start, program = (subprocess.Popen, MPP) if fresh else (preloaded.popen, preloaded.SERVICE)
        self.home, self.runs, self.log = home, home / "runs", home / "service.log"
        self.started = time.time()
        self.temporary = home / "tmp"
        self.temporary.mkdir(exist_ok=True)
        environment = marked(home) | {"TMPDIR": str(self.temporary), "MPP_TOKEN": token or ""}
        with self.log.open("ab") as log:
            self.process = start(
                [*program, "serve", str(self.runs), "--port", "0", *map(str, flags)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
            )
        self.link = self.process.stdout.readline().decode().strip()
        assert self.link.startswith("http"), self.log.read_text()
        self.url, _, printed = self.link.partition("?token=")
        self.token = token or printed
        options = {"base_url": self.url, "timeout": 120, "trust_env": False, **client_options}
        self.stranger = httpx.Client(**options)
        self.api = httpx.Client(headers={"Authorization": f"Bearer {self.token}"}, **options)

    def submit(self, study, **params):
        response = self.api.post("/api/runs", content=tar_of(study.files()), params=params)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def status(self, run):
        return self.api.get(f"/api/runs/{run}").raise_for_status().json()

    def wait(self, run, **expected):
        def matching():
            status = self.status(run)
            if expected.items() <= status.items():
                return status
            assert status["state"] in ("running", "queued"), status
            time.sleep(0.1)  # Faster polling would take much of a core from the run.
            return None

        return wait_for(matching, f"{run} to have {expected}")

    def processes(self, *words):
        """Return the processes of any service started in this home whose command line has all these words."""
        return with_arguments(survivors(self.home), *words)

    def coordinators(self, run):
        return self.processes("resume", str(self.runs / run))

    def end(self, number):
        """Signal the service alone, and see that every process of it goes."""
        self.process.send_signal(number)
        code = self.process.wait(60)
        self._await_the_end()
        return code

    def _await_the_end(self):
        def ended():
            time.sleep(0.1)  # Each look reads every process's environment.
            return not survivors(self.home)

        wait_for(ended, "the service's processes to end")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.api.close()
        self.stranger.close()
        self.process.kill()
        self.process.communicate()
        self._await_the_end()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
