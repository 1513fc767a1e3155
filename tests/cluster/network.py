"""Simulated hosts: namespaces on a private bridge with no route out, which end with the test's process."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

from tests.support import need, unavailable


class Host:
    """Network, mount and host-name namespaces, held by a process that ends with the test's."""

    def __init__(self, name, address=None):
        self.name, self.address = name, address
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "--uts", "sh", "-c", "echo ready; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        if not self._holder.stdout.readline():
            self._holder.communicate()
            unavailable("the right to make network namespaces, which root has")
        self.pid = self._holder.pid
        self.do("hostname", name)
        self.do("ip", "link", "set", "lo", "up")

    def command(self, *words, cwd="/"):
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "env", "-C", cwd, *words]

    def do(self, *words, **options):
        done = subprocess.run(list(map(str, self.command(*words))), capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def hide(self, folder):
        self.do("mount", "-t", "tmpfs", "none", folder)

    def kill_processes(self):
        """Kill every process that was started on this host, daemons included."""
        ours = Path(f"/proc/{self.pid}/ns/net").readlink()
        assert ours != Path("/proc/self/ns/net").readlink()
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with contextlib.suppress(OSError):
                if link.readlink() == ours and link.parts[2] != str(self.pid):
                    os.kill(int(link.parts[2]), signal.SIGKILL)

    def close(self):
        self.kill_processes()
        self._holder.communicate()


class Network:
    def __init__(self, folder):
        need("unshare", "nsenter", "ip")
        self._names = folder / "hosts"
        self._names.write_text("127.0.0.1 localhost\n")
        self._switch = Host("switch")
        self._hosts = [self._switch]
        self._switch.do("ip", "link", "add", "bridge0", "up", "type", "bridge")

    def host(self, name):
        host = Host(name, f"10.77.0.{len(self._hosts)}")
        self._hosts.append(host)
        with self._names.open("a") as names:
            print(host.address, name, file=names)
        host.do("mount", "--bind", self._names, "/etc/hosts")
        port = f"to-{name}"
        self._switch.do("ip", "link", "add", port, "type", "veth", "peer", "name", "eth0", "netns", host.pid)
        self._switch.do("ip", "link", "set", port, "master", "bridge0", "up")
        host.do("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
        host.do("ip", "link", "set", "eth0", "up")
        return host

    def cut(self, host):
        """Drop a host's packets, without telling either end."""
        self._switch.do("ip", "link", "set", f"to-{host.name}", "nomaster")

    def restore(self, host):
        self._switch.do("ip", "link", "set", f"to-{host.name}", "master", "bridge0")

    def close(self):
        for host in self._hosts:
            host.close()
