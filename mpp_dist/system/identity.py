"""Names a process so that another, on any host, can tell whether it is known to have ended."""

import contextlib
import functools
import os
import socket
from pathlib import Path
from typing import Any


def this_process() -> dict[str, Any]:
    return {"pid": os.getpid(), "started": _start_time(os.getpid()), **_this_system()}


def is_process(process: object) -> bool:
    """Return whether data that was read from a file has the form that `this_process` gives."""
    return (
        isinstance(process, dict)
        and process.keys() == {"pid", "started", *_this_system()}
        and type(process["pid"]) is int
        and 0 < process["pid"] < 2**31
    )


def shares_kernel(process: dict[str, Any]) -> bool:
    """Return whether a process ran under the kernel that runs this one, if need be in another container."""
    here = _this_system()
    key = "boot" if here["boot"] else "host"
    return bool(process[key] == here[key])


def is_visible(process: dict[str, Any]) -> bool:
    """Return whether a process, and any that it started, would be among those that this one can list."""
    return shares_kernel(process) and process["pids"] == _this_system()["pids"] != ""


def has_ended(process: dict[str, Any]) -> bool:
    """Return True only if a process has certainly ended: it is missing here, or this host has rebooted."""
    here = _this_system()
    if is_visible(process):
        try:
            os.kill(process["pid"], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
        # The start time tells a reused pid. It is unknown if /proc hides other users' processes.
        return _start_time(process["pid"]) not in (process["started"], None)
    same_host = here["machine"] != "" and all(process[key] == here[key] for key in ("host", "machine"))
    return same_host and not shares_kernel(process)


@functools.cache
def _this_system() -> dict[str, str]:
    pids = ""
    with contextlib.suppress(OSError):
        pids = str(Path("/proc/self/ns/pid").readlink())
    return {
        "host": socket.gethostname(),
        "machine": _text("/etc/machine-id"),
        "boot": _text("/proc/sys/kernel/random/boot_id"),
        "pids": pids,
    }


def _start_time(pid: int) -> str | None:
    """Return when a process started, in ticks since the boot, or "ended" for a zombie."""
    fields = _text(f"/proc/{pid}/stat").rpartition(") ")[2].split()
    if len(fields) < 20:
        return None
    return "ended" if fields[0] in "ZX" and fields[17] == "1" else fields[19]


def _text(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").strip()
    except OSError:
        return ""
