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
from typing import NamedTuple, Protocol
from urllib.parse import urlsplit

from mpp_dist.system.child_process import ChildProcess, describe_exit
from mpp_dist.terminal import say

_START_SECONDS = 120.0
_CLOSE_SECONDS = 1.5
_PROBE_SECONDS = 2.0


class ClusterAccess(NamedTuple):
    """What a coordinator needs to join the cluster."""

    flags: list[str]
    descriptors: list[int]


class ServiceCluster(Protocol):
    is_local: bool

    def fault(self) -> str | None:
        """Why no run can start now, if so. It may block for a moment."""

    def has_died(self) -> bool:
        """True once, when the address that coordinators were given is gone for good."""

    def access(self) -> contextlib.AbstractContextManager[ClusterAccess]: ...

    def close(self) -> None: ...


class OwnCluster:
    """On loopback, with credentials that are never in a named file. It is started again if it dies."""

    is_local = True

    def __init__(self, slots: int | None) -> None:
        self._slots = slots
        self._contact: list[str] | None = None
        self._child: ChildProcess | None = self._start()

    def _start(self) -> ChildProcess:
        program = "mpp_dist.cluster.providers.local_shared"
        return ChildProcess(program, [str(self._slots or 0)], output=subprocess.PIPE, errors=None)

    def fault(self) -> str | None:
        if self._contact is None:
            self._child = self._child or self._start()
            pipe = self._child.process.stdout
            assert pipe is not None
            if select.select([pipe], [], [], _START_SECONDS)[0] and (line := pipe.readline()):
                self._contact = json.loads(line)
        return None if self._contact else "the service's cluster does not start; see the service's output"

    def has_died(self) -> bool:
        if self._child is None or (code := self._child.process.poll()) is None:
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
            # `mpp resume` knows by such a path that this cluster was only lent.
            yield ClusterAccess(
                ["--scheduler", address, "--credentials", f"/dev/fd/{file.fileno()}"], [file.fileno()]
            )

    def close(self) -> None:
        child, self._child, self._contact = self._child, None, None
        if child is not None:
            child.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.process.wait(_CLOSE_SECONDS)
            child.end()
            child.process.communicate()


class StandingCluster:
    """It may be down when the service starts, as after a reboot. Runs then wait, rather than fail."""

    is_local = False

    def __init__(self, address: str, credentials: Path | None) -> None:
        # Dask is imported here, since with a cluster of its own the service's process needs none of it.
        from mpp_dist.cluster.dask_backend.contact import contact, credentials_for

        self._address = contact(address, credentials).address
        self._flags = ["--scheduler", self._address]
        if file := credentials_for(address, credentials):
            self._flags += ["--credentials", str(file.expanduser().absolute())]
        self._fault: str | None = None
        self._probed = -math.inf

    def fault(self) -> str | None:
        if time.monotonic() - self._probed > _PROBE_SECONDS:
            place = urlsplit(self._address)
            try:
                socket.create_connection((place.hostname, place.port or 0), _PROBE_SECONDS).close()
                self._fault = None
            except OSError as error:
                self._fault = f"waiting for the scheduler at {self._address}: {error.strerror or error}"
            self._probed = time.monotonic()
        return self._fault

    def has_died(self) -> bool:
        return False

    def access(self) -> contextlib.AbstractContextManager[ClusterAccess]:
        return contextlib.nullcontext(ClusterAccess(self._flags, []))

    def close(self) -> None:
        """It is not ours to close."""
