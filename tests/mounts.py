"""A folder as another host sees it: through a network file system that caches, and shares no locks."""

import contextlib
import os
import socket
import subprocess
from pathlib import Path

from tests.support import need, unavailable, wait_for

_SERVER = Path("/usr/lib/openssh/sftp-server")


@contextlib.contextmanager
def second_mount(folder, mountpoint, *, cache_seconds=1):
    """Mount `folder` again with sshfs, which talks to its server over a pair of sockets."""
    need("sshfs")
    if not _SERVER.exists() or not os.access("/dev/fuse", os.R_OK | os.W_OK):
        unavailable("FUSE and OpenSSH's sftp-server")
    mountpoint.mkdir()
    caches = [f"{name}_timeout={cache_seconds}" for name in ("attr", "entry", "negative", "dcache")]
    command = ["sshfs", "-f", "-o", ",".join(["passive", *caches]), f":{folder}", mountpoint]
    near, far = socket.socketpair()
    with near, far:
        processes = [
            subprocess.Popen(command, stdin=near, stdout=near),
            subprocess.Popen([_SERVER], stdin=far, stdout=far),
        ]
    try:
        wait_for(mountpoint.is_mount, "the second mount")
        yield mountpoint
    finally:
        for process in processes:
            process.terminate()  # sshfs unmounts as it ends.
            process.wait()
