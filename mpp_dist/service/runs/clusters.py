"""The one cluster that all of the service's runs share: its own, or a standing one."""

import contextlib
import json
import math
import select
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from mpp_dist.system.processes import ChildProcess, describe_exit
from mpp_dist.terminal import say

_START_SECONDS = 120.0
_CLOSE_SECONDS = 1.5
_CHECK_SECONDS = 2.0


class ClusterAccess(NamedTuple):
    """The flags and open file descriptors that a coordinator needs to join the cluster."""

    flags: list[str]
    descriptors: list[int]


class OwnCluster:
    """A cluster on loopback that is restarted if it dies. Its credentials are never in a named file."""

    is_local = True

    def __init__(self, slots: int | None) -> None:
        self._slots = slots
        self._contact: list[str] | None = None
        self._program: ChildProcess | None = self._start()

    def _start(self) -> ChildProcess:
        module = "mpp_dist.cluster.providers.local"
        return ChildProcess(module, [str(self._slots or 0)], output=subprocess.PIPE, errors=None)

    def why_unavailable(self) -> str | None:
        """Return why no run can start now, or None if one can. This may block for a moment."""
        if self._contact is None:
            self._program = self._program or self._start()
            pipe = self._program.process.stdout
            assert pipe is not None
            if select.select([pipe], [], [], _START_SECONDS)[0] and (line := pipe.readline()):
                self._contact = json.loads(line)
        return None if self._contact else "the service's cluster does not start; see the service's output"

    def has_died(self) -> bool:
        """Return True, once, when the address that coordinators were given is gone for good."""
        if self._program is None or (code := self._program.process.poll()) is None:
            return False
        say(f"the cluster died ({describe_exit(code)}); a new one takes over its runs")
        self.close()
        return True

    @contextlib.contextmanager
    def access(self) -> Iterator[ClusterAccess]:
        assert self._contact is not None
        address, credentials = self._contact
        with tempfile.TemporaryFile() as file:
            file.write(credentials.encode())
            file.seek(0)
            # `mpp resume` can tell from a /dev/fd path that the cluster is the service's, and won't last.
            yield ClusterAccess(
                ["--scheduler", address, "--credentials", f"/dev/fd/{file.fileno()}"], [file.fileno()]
            )

    def close(self) -> None:
        program, self._program, self._contact = self._program, None, None
        if program is not None:
            program.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                program.process.wait(_CLOSE_SECONDS)
            program.end()
            program.process.communicate()


class StandingCluster:
    """A cluster that others run. While it is down, as after a reboot, runs wait instead of failing."""

    is_local = False

    def __init__(self, address: str, credentials: Path | None) -> None:
        # Dask is imported here, since with a cluster of its own the service's process needs none of it.
        from mpp_dist.cluster.dask_backend.contact import contact, credentials_for

        self._address = contact(address, credentials).address
        self._flags = ["--scheduler", self._address]
        if file := credentials_for(address, credentials):
            self._flags += ["--credentials", str(file.expanduser().absolute())]
        self._why_unavailable: str | None = None
        self._checked_at = -math.inf

    def why_unavailable(self) -> str | None:
        if time.monotonic() - self._checked_at > _CHECK_SECONDS:
            place = urlsplit(self._address)
            try:
                socket.create_connection((place.hostname, place.port or 0), _CHECK_SECONDS).close()
                self._why_unavailable = None
            except OSError as error:
                self._why_unavailable = (
                    f"waiting for the scheduler at {self._address}: {error.strerror or error}"
                )
            self._checked_at = time.monotonic()
        return self._why_unavailable

    def has_died(self) -> bool:
        return False

    def access(self) -> contextlib.AbstractContextManager[ClusterAccess]:
        return contextlib.nullcontext(ClusterAccess(self._flags, []))

    def close(self) -> None:
        """Leave the cluster running, because the service didn't start it."""


ServiceCluster = OwnCluster | StandingCluster
