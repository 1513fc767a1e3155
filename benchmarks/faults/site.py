"""A scheduler, workers with a disk each, and a coordinator, as separate processes that can be hurt."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

SLOTS_EACH = 2

STUDY = """\
name = "faults"
budget = 1_000_000
seed = 1
[variables]
x = {{ min = 0, max = 1 }}
y = {{ min = 0, max = 1 }}
[objectives]
f = "minimize"
g = "minimize"
[simulation]
function = "model.py:simulate"
[search]
method = "paper"
schedule = "async"
[cluster]
kind = "scheduler"
address = "{address}"
scratch = "$FAULT_DISK"
lost_after = {lost_after}
"""


class Site:
    def __init__(self, folder: Path, *, workers: int, lost_after: float) -> None:
        self.folder = folder
        self.volume = folder / "volume"
        self.run = self.volume / "run"
        self.volume.mkdir()
        (folder / "study").mkdir()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        address = f"tls://127.0.0.1:{port}"
        shutil.copy(Path(__file__).with_name("model.py"), folder / "study")
        (folder / "study/study.toml").write_text(STUDY.format(address=address, lost_after=lost_after))
        self.commands = {
            "scheduler": ["scheduler", "--port", port],
            **{f"worker-{i}": ["worker", address, "--slots", SLOTS_EACH] for i in range(workers)},
            "coordinator": ["run", folder / "study", "--dir", self.run],
        }
        self.processes: dict[str, subprocess.Popen] = {}

    def start(self, role: str, *flags: object) -> None:
        environment = os.environ | {
            "FAULT_SITE": str(self.folder),
            "FAULT_DISK": str(self.folder / "disks" / role),
            "MPP_CREDENTIALS": str(self.folder / "credentials.pem"),
        }
        command = [sys.executable, "-m", "mpp_dist", *map(str, [*self.commands[role], *flags])]
        with (self.folder / f"{role}.log").open("ab") as log:
            self.processes[role] = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def kill(self, role: str) -> None:
        self.processes[role].kill()
        self.processes[role].wait()

    def journal(self) -> bytes:
        """Its whole lines."""
        try:
            data = (self.run / "journal.jsonl").read_bytes()
        except FileNotFoundError:
            return b""
        return data[: data.rfind(b"\n") + 1]

    def records(self, kind: str) -> list[dict]:
        return [record for record in map(json.loads, self.journal().splitlines()) if record["type"] == kind]

    def witnessed(self, event: str) -> list[int]:
        lines = (self.folder / "witness.log").read_text().splitlines()
        return [int(line.split()[1]) for line in lines if line.startswith(event)]

    def close(self) -> int:
        """Stop the cluster politely. Returns how many processes stayed behind, and ends those too."""
        for process in self.processes.values():
            process.terminate()
        deadline = time.monotonic() + 20
        while (left := self._alive()) and time.monotonic() < deadline:
            time.sleep(0.2)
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
