"""A Python program that can't outlive this process, however this one ends."""

import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import IO

from mpp_dist.system.processes import PACKAGE_PARENT, kill_group


class ChildProcess:
    """Runs a module in a process group whose leader, a shell, kills the group when our pipe to it closes.

    The separate group also keeps Ctrl-C from the child, so that its parent can stop it cleanly.
    """

    def __init__(
        self,
        module: str,
        arguments: Sequence[str],
        *,
        output: IO[bytes] | int,
        errors: int | None = subprocess.STDOUT,
        descriptors: Sequence[int] = (),
    ) -> None:
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -s KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-m", module, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                pass_fds=descriptors,
                # `python -m` imports from here first, so it must hold this package and no uploaded files.
                cwd=PACKAGE_PARENT,
                process_group=self._watchdog.pid,
            )
        except BaseException:
            self._watchdog.communicate()
            raise

    def end(self) -> int:
        """Kill the child's whole process group, and return the child's exit code."""
        # Until the watchdog is waited for, its id can't be another group's.
        if self._watchdog.returncode is None:
            kill_group(self._watchdog.pid)
            self._watchdog.communicate()
        self.process.kill()
        return self.process.wait()


def describe_exit(code: int) -> str:
    return f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
