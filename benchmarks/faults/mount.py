"""One host's network mount of a folder: sshfs, which caches attributes and shares no locks."""

import socket
import subprocess
from pathlib import Path

from tests.cluster.network import Host
from tests.support import need, wait_for

_SERVER = "/usr/lib/openssh/sftp-server"
_OPTIONS = ",".join(["passive", *(f"{name}_timeout=3" for name in ("attr", "entry", "negative", "dcache"))])


class NetworkMount:
    """Shows `folder` at `mountpoint` on one host. `server` is the process at the file server's end."""

    def __init__(self, host: Host, folder: Path, mountpoint: Path) -> None:
        need("sshfs", _SERVER)
        self._folder, self._mountpoint = folder, mountpoint
        # The client stays outside the host's network, so it outlives the host's processes as a kernel would.
        self._enter = ["nsenter", f"--target={host.pid}", "--mount"]
        self._mounts = Path(f"/proc/{host.pid}/mounts")
        # While nothing is mounted, nothing may be written beneath, as under a real automounter.
        host.do("mount", "-t", "tmpfs", "-o", "ro", "none", mountpoint)
        self.mount()

    def mount(self) -> None:
        command = [*self._enter, "sshfs", "-f", "-o", _OPTIONS, f":{self._folder}", self._mountpoint]
        near, far = socket.socketpair()
        with near, far:
            self._client = subprocess.Popen(command, stdin=near, stdout=near)
            self.server = subprocess.Popen([_SERVER], stdin=far, stdout=far)
        wait_for(lambda: f" {self._mountpoint} fuse" in self._mounts.read_text(), "the mount")

    def disconnect(self) -> None:
        """Make every access fail. Files and directories that are open stay dead after a new `mount`."""
        for process in (self._client, self.server):
            process.kill()
            process.wait()

    def remount(self) -> None:
        subprocess.run([*self._enter, "umount", "--lazy", self._mountpoint], check=True)
        self.mount()
