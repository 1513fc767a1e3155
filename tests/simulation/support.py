"""A study in a temporary folder, and simulators for it."""

import contextlib
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from mpp_dist.evaluation import Task
from mpp_dist.simulation.packaging.packing import pack
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from tests.support import survivors

SAMPLES = Path(__file__).parent / "samples"
WRITE_F = """echo '{"f": 1}' > results.json"""
STUBBORN = "trap '' TERM; setsid sleep 600 & touch started; wait"
"""A shell and a grandchild in another session, which both ignore SIGTERM."""


def _is_named(process, name):
    with contextlib.suppress(psutil.Error):
        return process.name() == name


class Bench:
    def __init__(self, root):
        self.root = root
        self.folder = root / "study"
        self.folder.mkdir()
        self.store = Store(root / "run")
        self.threads = ThreadPoolExecutor(64)
        self._simulators = []

    def write(self, name, text, mode=None):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).lstrip("\n").encode())
        if mode:
            path.chmod(mode)
        return path

    def study(self, top=None, **simulation):
        table = {"budget": 10, "variables": {"x": {"min": 0, "max": 10}}, "objectives": {"f": "minimize"}}
        return Study(folder=self.folder, simulation=simulation, **table | (top or {}))

    def pack(self, callable=None, top=None, ship=False, **simulation):
        return pack(self.study(top, **simulation), callable, ship=ship)

    def start(self, package):
        self._simulators.append(Simulator(package, self.store, worker="here"))
        return self._simulators[-1]

    def simulator(self, callable=None, top=None, **simulation):
        return self.start(self.pack(callable, top, **simulation))

    def model(self, source, top=None, **simulation):
        self.write("model.py", source)
        return self.simulator(top=top, function="model.py:simulate", **simulation)

    def running(self, name=None):
        return [each for each in survivors(self.root) if name is None or _is_named(each, name)]

    def close(self):
        for simulator in self._simulators:
            simulator.close()
        self.threads.shutdown()


def trial(id=1, x=0.5, **others):
    return Task(id, {"x": x, **others})
