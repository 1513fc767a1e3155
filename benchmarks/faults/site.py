"""What the sites share: a run's processes, its journal, and a log that its simulations keep as witnesses."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from mpp_dist import Evaluation

STUDY_START = """\
name = "faults"
budget = 1_000_000
seed = 1
[variables]
x = { min = 0, max = 1 }
y = { min = 0, max = 1 }
[objectives]
f = "minimize"
g = "minimize"
[search]
method = "paper"
schedule = "async"
"""
"""Each site adds its simulation and its cluster."""


class Fault(NamedTuple):
    """`strike` harms one of the `targets` and mends it. It returns False if there was nothing to harm."""

    weight: float
    targets: Sequence[str]
    strike: Callable[[str, random.Random], bool | None]
    ends_simulations: bool = False
    alone: bool = False


class Site:
    """`volume` is the disk of the run directory as its file server sees it."""

    faults: dict[str, Fault]

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.volume = folder / "volume"
        self.run = self.volume / "run"
        self.volume.mkdir()
        (folder / "study").mkdir()
        self.environment = os.environ | {"FAULT_SITE": str(folder)}
        self.processes: dict[str, subprocess.Popen] = {}
        self.exits: list[str] = []
        """The last words of each process that has ended although no fault should have ended it."""
        self.cleanup = contextlib.ExitStack()

    def open(self) -> None:
        """Start the cluster and the run."""
        raise NotImplementedError

    def command(self, role: str, mpp: list[str]) -> list:
        """Return the command that starts a process, given the one that starts `mpp`."""
        raise NotImplementedError

    def is_right(self, evaluation: Evaluation) -> bool:
        """Return whether an evaluation has the outputs of an undisturbed simulation."""
        raise NotImplementedError

    def audit_tasks(self, evaluations: list[Evaluation]) -> dict[str, int]:
        """Return the verdict's counts of tasks, if the study has stages."""
        return {}

    def start(self, role: str, *flags: object) -> None:
        command = [*self.command(role, [sys.executable, "-m", "mpp_dist"]), *flags]
        environment = self.environment | {"FAULT_DISK": str(self.folder / "disks" / role)}
        with (self.folder / f"{role}.log").open("ab") as log:
            self.processes[role] = subprocess.Popen(
                list(map(str, command)), env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def revive(self) -> None:
        """Start the processes that have ended by themselves."""
        for role, process in list(self.processes.items()):
            if process.poll() is not None:
                self.kill(role)
                self.start(role)

    def kill(self, role: str) -> None:
        if self.processes[role].poll() is not None:
            self.exits.append(f"{role}: {self.last_words(role)}")
        self.processes[role].kill()
        self.processes[role].wait()

    def kill_and_restart(self, role: str, chance: random.Random) -> None:
        self.kill(role)
        self.start(role)

    def last_words(self, role: str) -> str:
        return " ".join((self.folder / f"{role}.log").read_text(errors="replace").splitlines()[-3:])

    def journal(self) -> bytes:
        """Return its whole lines."""
        try:
            data = (self.run / "journal.jsonl").read_bytes()
        except FileNotFoundError:
            return b""
        return data[: data.rfind(b"\n") + 1]

    def records(self, kind: str) -> list[dict]:
        return [record for record in map(json.loads, self.journal().splitlines()) if record["type"] == kind]

    def witnessed(self, *events: str) -> list[str]:
        lines = (self.folder / "witness.log").read_text().splitlines()
        return [line.split()[1] for line in lines if line.startswith(events)]

    def stop(self) -> int:
        """Stop the run and the cluster politely. Return how many processes stayed, and end those too."""
        for process in self.processes.values():
            process.terminate()
        deadline = time.monotonic() + 60
        while (left := self._alive()) and time.monotonic() < deadline:
            time.sleep(0.5)
        for process in left:
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in self.processes.values():
            process.wait()
        return len(left)

    def _alive(self) -> list[psutil.Process]:
        return [
            process
            for process in psutil.process_iter(["environ", "status"])
            if (process.info["environ"] or {}).get("FAULT_SITE") == str(self.folder)
            and process.info["status"] != psutil.STATUS_ZOMBIE
        ]


@contextlib.contextmanager
def frozen(process: subprocess.Popen) -> Iterator[None]:
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)
