"""A scheduler, workers with a disk each, and a coordinator, which are killed, frozen and run out of room.

The journal is also replaced and damaged, with and without a live coordinator.
"""

import os
import random
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.faults import model
from benchmarks.faults.site import STUDY_START, Fault, Site, frozen
from mpp_dist import Evaluation

_WORKERS = ("worker-0", "worker-1")
_PATIENCE = 300.0

_STUDY_END = """\
[simulation]
function = "model.py:simulate"
[cluster]
kind = "scheduler"
scratch = "$FAULT_DISK"
"""


class StandingSite(Site):
    """A share of `long_freezes` outlast `lost_after`, so that a process is given up and then returns."""

    def __init__(self, folder: Path, *, lost_after: float = 15, long_freezes: float = 0.1) -> None:
        super().__init__(folder)
        self._lost_after, self._long_freezes = lost_after, long_freezes
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self._address = f"tls://127.0.0.1:{self._port}"
        self.environment["MPP_CREDENTIALS"] = str(folder / "credentials.pem")
        self.write_study(f'address = "{self._address}"\nlost_after = {lost_after}\n')
        self.faults = {
            "worker killed": Fault(2, _WORKERS, self.kill_and_restart, ends_simulations=True),
            "scheduler killed": Fault(1, ["scheduler"], self.kill_and_restart),
            "coordinator killed": Fault(1, ["coordinator"], self.kill_and_restart),
            "worker frozen": Fault(6, _WORKERS, self._freeze),
            "scheduler frozen": Fault(4, ["scheduler"], self._freeze),
            "coordinator frozen": Fault(4, ["coordinator"], self._freeze),
            "disk full": Fault(0.2, ["coordinator"], self._fill_disk, alone=True),
            "journal replaced": Fault(2, ["coordinator"], partial(self._harm_live_journal, _replace)),
            "journal damaged": Fault(3, ["coordinator"], partial(self._harm_live_journal, _damage)),
            "journal damaged between executions": Fault(0.5, ["coordinator"], self._damage_idle_journal),
        }

    def write_study(self, cluster: str) -> None:
        """Write the study, whose last table is `[cluster]` and ends with these lines."""
        shutil.copy(model.__file__, self.folder / "study")
        (self.folder / "study/study.toml").write_text(STUDY_START + _STUDY_END + cluster)

    def open(self) -> None:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", self.volume], check=True)
        self.cleanup.callback(subprocess.run, ["umount", "--lazy", self.volume], check=True)
        for role in ("scheduler", *_WORKERS, "coordinator"):
            self.start(role)

    def command(self, role: str, mpp: list[str]) -> list:
        if role == "scheduler":
            return [*mpp, "scheduler", "--port", self._port]
        if role == "coordinator":
            return [*mpp, "run", self.folder / "study", "--dir", self.run]
        return [*mpp, "worker", self._address, "--slots", 2]

    def is_right(self, evaluation: Evaluation) -> bool:
        return evaluation.outputs == model.outputs_of(evaluation.design)

    def _freeze(self, role: str, chance: random.Random) -> None:
        with frozen(self.processes[role]):
            time.sleep(
                self._lost_after + 2 if chance.random() < self._long_freezes else chance.uniform(0.2, 3)
            )

    def _fill_disk(self, role: str, chance: random.Random) -> None:
        coordinator, deadline = self.processes[role], time.monotonic() + _PATIENCE
        with (self.volume / "ballast").open("ab", buffering=0) as ballast:
            while coordinator.poll() is None and time.monotonic() < deadline:
                try:
                    ballast.write(bytes(65536))
                except OSError:
                    time.sleep(0.01)
        if coordinator.poll() != 1 or "No space left on device" not in self.last_words(role):
            raise AssertionError(f"a full disk gave exit code {coordinator.poll()}: {self.last_words(role)}")
        (self.volume / "ballast").unlink()
        self.start(role)

    def _harm_live_journal(
        self, harm: Callable[[Path, bytes, random.Random], None], role: str, chance: random.Random
    ) -> bool:
        """Harm the journal of a coordinator that has read it, and wait for it to be whole and longer."""
        if not self._journal_grows_from(self.journal()):
            return False
        harm(self.run / "journal.jsonl", before := self.journal(), chance)
        self._journal_grows_from(before)
        # The last growth may have been from before the harm.
        self._journal_grows_from(self.journal())
        if not self.journal().startswith(before):
            raise AssertionError(f"the journal was not restored; see the logs in {self.folder}")
        return True

    def _journal_grows_from(self, start: bytes) -> bool:
        deadline = time.monotonic() + _PATIENCE
        while self.processes["coordinator"].poll() is None and time.monotonic() < deadline:
            if len(now := self.journal()) > len(start) and now.startswith(start):
                return True
            time.sleep(0.05)
        return False

    def _damage_idle_journal(self, role: str, chance: random.Random) -> None:
        """Check that a resume refuses a damaged journal, and then put a copy back, as its message says."""
        self.kill(role)
        whole = (path := self.run / "journal.jsonl").read_bytes()
        _damage(path, whole, chance)
        self.start(role)
        if self.processes[role].wait(_PATIENCE) != 1 or "mpp repair" not in self.last_words(role):
            raise AssertionError(f"a damaged journal was not refused: {self.last_words(role)}")
        path.write_bytes(whole)
        self.start(role)


def _replace(path: Path, whole: bytes, chance: random.Random) -> None:
    """Rename a copy into place, as an editor does. Half of the copies are old, as a sync tool's may be."""
    lines = whole.splitlines(keepends=True)
    copy = path.with_name("copy")
    copy.write_bytes(b"".join(lines[: chance.choice([None, chance.randrange(1, len(lines))])]))
    copy.replace(path)


def _damage(path: Path, whole: bytes, chance: random.Random) -> None:
    """Delete, empty or cut the journal, or change one byte, in a way that affects a result."""
    # A crash may tear the last record, so the damage comes before the last outcome but one.
    at, how = chance.randrange(len(whole.rsplit(b'"type":"outcome"', 2)[0])), chance.randrange(4)
    if how == 0:
        path.unlink()
    elif how < 3:
        os.truncate(path, 0 if how == 1 else at)
    else:
        with path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), bytes([whole[at] ^ 1]), at)
