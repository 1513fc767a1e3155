"""A real Slurm of four nodes and two login hosts, each with a network mount of the run directory."""

import contextlib
import random
import re
import shutil
import subprocess
import threading
import time
from pathlib import Path

from benchmarks.faults.mount import NetworkMount
from benchmarks.faults.site import STUDY_START, Fault, Site, frozen
from mpp_dist import Evaluation
from tests.cluster.batch.slurm_nodes import SlurmNodes
from tests.cluster.network import Network
from tests.support import wait_for

_STEPS = 8
_NODES = ("n1", "n2", "n3", "n4")
_PATIENCE = 300.0

_STUDY_END = f"""\
[simulation]
command = '''solver.sh witness start && touch steps && $MPP_MPIRUN solver.sh {{{{ x }}}} {{{{ y }}}}'''
restart = '''solver.sh witness restart && $MPP_MPIRUN solver.sh {{{{ x }}}} {{{{ y }}}}'''
timeout = "1h"
env = {{ STEPS = {_STEPS}, SLURM_MPI_TYPE = "none", PATH = "$MPP_STUDY_DIR:$PATH" }}
[cluster]
kind = "slurm"
jobs = 2
cores_per_simulation = 2
nodes_per_simulation = 2
launcher = "srun"
lost_after = 30
"""


class SlurmSite(Site):
    """Each of two jobs runs one simulation at a time, on two nodes."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._mountpoint = folder / "mounted"
        self._mountpoint.mkdir()
        self._controller = threading.Lock()
        """Faults hold this while they need the controller, or have stopped it."""
        shutil.copy(Path(__file__).with_name("solver.sh"), folder / "study")
        (folder / "study/study.toml").write_text(STUDY_START + _STUDY_END)
        self.faults = {
            "node dead": Fault(3, _NODES, self._kill_node, ends_simulations=True),
            "job pre-empted": Fault(4, ["a job"], self._preempt, ends_simulations=True),
            "controller down": Fault(4, ["controller"], self._stop_controller),
            "mount hung": Fault(8, [*_NODES, "coordinator"], self._hang_mount),
            "mount disconnected": Fault(
                1.5, [*_NODES, "coordinator"], self._disconnect, ends_simulations=True
            ),
            "coordinator killed": Fault(0.5, ["coordinator"], self.kill_and_restart),
            "coordinator frozen": Fault(2, ["coordinator"], self._freeze),
            "coordinator replaced while frozen": Fault(0.5, ["coordinator"], self._replace, alone=True),
        }

    def open(self) -> None:
        network = self.cleanup.enter_context(contextlib.closing(Network(self.folder)))
        self._slurm = SlurmNodes(self.folder, network, self.environment, cores=1, grace=3, node_timeout=30)
        self._logins = [self._slurm.login, network.host("login2")]
        self._slurm._boot(self._logins[1])
        self._mounts = {}
        for host in (*self._logins, *self._slurm.nodes.values()):
            self._mounts[host.name] = NetworkMount(host, self.volume, self._mountpoint)
            self.cleanup.callback(self._mounts[host.name].disconnect)
        self.start("coordinator")

    def command(self, role: str, mpp: list[str]) -> list:
        return self._logins[0].command(*mpp, "run", self.folder / "study", "--dir", self._mountpoint / "run")

    def is_right(self, evaluation: Evaluation) -> bool:
        x, y = evaluation.design.values()
        return evaluation.outputs == {"f": x, "g": y, "sum": sum(range(_STEPS + 1))}

    def _mount_of(self, target: str) -> NetworkMount:
        return self._mounts[self._logins[0].name if target == "coordinator" else target]

    def _kill_node(self, name: str, chance: random.Random) -> bool:
        if not any(place == name for place in self._slurm.processes("slurmstepd")):
            return False
        self._slurm.kill_node(name)
        # Slurm notices some by itself. The others are marked down sooner, as a site's health check would.
        time.sleep(60 if chance.random() < 0.05 else chance.uniform(0.5, 8))
        with self._controller:
            self._slurm.do("scontrol", "update", f"NodeName={name}", "State=DOWN", "Reason=dead")
            self._slurm.revive_node(name)
            self._slurm.do("sh", "-c", f"scontrol update NodeName={name} State=RESUME || true")
        return True

    def _preempt(self, target: str, chance: random.Random) -> bool:
        # The round's other faults may end the chosen job first.
        return any(self._try_to_preempt(chance) or time.sleep(4) for _ in range(3))

    def _try_to_preempt(self, chance: random.Random) -> bool:
        """Have an urgent job ask for a running job's nodes, and wait until Slurm has begun to end that."""

        def is_untouched(job: str) -> bool:
            shown = self._slurm.do("scontrol", "show", "job", job)
            return "JobState=RUNNING" in shown and re.search(r"\bPreemptTime=\d", shown) is None

        with self._controller:
            if not (jobs := list(filter(is_untouched, sorted(self._slurm.jobs("RUNNING"))))):
                return False
            try:
                self._slurm.preempt(job := chance.choice(jobs))
            except AssertionError:
                return False  # It has just ended, or its node is down.
        for _ in range(10):
            time.sleep(1)
            with self._controller:
                if not is_untouched(job):
                    return (
                        re.search(r"\bPreemptTime=\d", self._slurm.do("scontrol", "show", "job", job))
                        is not None
                    )
        return False

    def _stop_controller(self, target: str, chance: random.Random) -> None:
        with self._controller:
            self._slurm.stop_controller()
            time.sleep(35 if chance.random() < 0.05 else chance.uniform(0.5, 5))
            self._slurm.start_controller()

    def _hang_mount(self, target: str, chance: random.Random) -> None:
        # Some outlast a lease, and `lost_after`.
        with frozen(self._mount_of(target).server):
            time.sleep(35 if chance.random() < 0.05 else chance.uniform(0.5, 5))

    def _disconnect(self, target: str, chance: random.Random) -> None:
        mount = self._mount_of(target)
        mount.disconnect()
        if target == "coordinator":
            self._await_exit(self.processes[target], "can't write to", "can't read", "lost its lease")
        time.sleep(chance.uniform(0.5, 3))
        mount.remount()
        if target == "coordinator":
            self.start(target)

    def _freeze(self, role: str, chance: random.Random) -> None:
        with frozen(self.processes[role]):
            time.sleep(chance.uniform(0.2, 5))

    def _replace(self, role: str, chance: random.Random) -> None:
        """Freeze the coordinator until another has taken over on the other login host, and then thaw it."""
        old, begun = self.processes[role], len(self.records("begin"))
        with frozen(old):
            self._logins.reverse()
            self.start(role)
            wait_for(lambda: len(self.records("begin")) > begun, "the takeover", _PATIENCE)
            time.sleep(chance.uniform(0, 10))
        self._await_exit(old, "lost its lease")

    def _await_exit(self, process: subprocess.Popen, *causes: str) -> None:
        log = self.folder / "coordinator.log"
        start = max(0, log.stat().st_size - 2000)
        code = process.wait(_PATIENCE)
        said = log.read_bytes()[start:].decode(errors="replace")
        if code != 1 or not any(cause in said for cause in causes):
            raise AssertionError(f"the coordinator gave exit code {code}: {self.last_words('coordinator')}")
