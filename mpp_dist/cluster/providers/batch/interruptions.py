"""Tells a simulation that has ended by itself from one that was cut short by its job's end.

Usually the whole job gets a signal, and nothing needs asking. But on a pre-emption with a grace time, Slurm
signals only the solver at first, so it seems to have failed. And when a node dies, `mpirun` may even exit
with 0, minutes before the batch system notices.
"""

import contextlib
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence

from mpp_dist.cluster.providers.batch.systems.base import BatchSystem, CommandError
from mpp_dist.cluster.resources.allocation import Allocation
from mpp_dist.system.processes import GRACE

_ASKING_PAUSE = 1.0
"""The least seconds between two questions to the batch system. Slots that end meanwhile share an answer."""
_PROBE_SECONDS = 30.0
_PROBES = 3
_PROBE_PAUSE = 10.0
"""Seconds between probes. For a moment after its restart, Slurm's controller answers but starts no step."""


class JobInquiry:
    """Asks the batch system about this job, and tries its other hosts, each time that an attempt ends.

    With `in_steps`, the ranks of every simulation are started by the batch system, even on one host.
    """

    def __init__(
        self, system: type[BatchSystem], job_id: str, hosts: Sequence[str], *, in_steps: bool
    ) -> None:
        self._system, self._job_id, self._in_steps = system, job_id, in_steps
        self._own_host, *others = hosts
        self._lock = threading.Lock()
        self._asked_at = -_ASKING_PAUSE
        self._answer: str | CommandError | None = None
        self.can_probe = False
        """Whether the other hosts answered at the start. If not, their silence says nothing later."""
        while others:
            self.can_probe = self._reaches(others)
            if self.can_probe or not isinstance(self._ask(), CommandError):
                break

    def __call__(self, slot: Allocation, ok: bool, given_up: Callable[[], bool]) -> str | None:
        """Return what interrupted the attempt that has just ended in this slot, or None if nothing did."""
        others = [host for host in slot.hosts if host != self._own_host]
        in_steps = self._in_steps or bool(others)
        if ok and not in_steps:
            return None
        silent_probes, outage = 0, False
        while not given_up():
            answer = self._ask()
            if isinstance(answer, CommandError):
                if not in_steps:
                    return None
                outage = True  # No step can start without the controller, so waiting for it costs nothing.
            elif answer is not None:
                return answer
            elif outage and not ok:
                return f"the batch system did not answer when the solver failed in job {self._job_id}"
            elif not (others and self.can_probe) or self._reaches(others):
                return None
            elif isinstance(self._ask(), CommandError):
                silent_probes, outage = 0, True
            elif (silent_probes := silent_probes + 1) < _PROBES:
                time.sleep(_PROBE_PAUSE)
            else:
                return f"job {self._job_id} has lost a node among {', '.join(others[:8])}"
        return "the run stopped before the job's state was known"

    def _ask(self) -> str | CommandError | None:
        """Return why the job is ending, by an answer that is newer than this call."""
        called_at = time.monotonic()
        with self._lock:
            if self._asked_at < called_at:
                if self._system.can_tell_ending:
                    time.sleep(max(0, self._asked_at + _ASKING_PAUSE - time.monotonic()))
                self._asked_at = time.monotonic()
                try:
                    self._answer = self._system.why_ending(self._job_id)
                except CommandError as error:
                    self._answer = error
            return self._answer

    def _reaches(self, hosts: Sequence[str]) -> bool:
        return all(map(self._succeeds, self._system.probe_commands(hosts)))

    def _succeeds(self, command: Sequence[str]) -> bool:
        with tempfile.TemporaryFile() as printed:
            try:
                process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=printed, stderr=printed)
            except OSError:
                return False
            try:
                code = process.wait(_PROBE_SECONDS)
            except subprocess.TimeoutExpired:
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(GRACE)
                process.kill()
                process.wait()
                return False
            return code == 0 and not (self._system.probe_must_be_silent and printed.tell())
