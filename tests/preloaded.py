"""Starts Python processes by forking one that has already imported Dask and the package.

That saves most of a second for each. Such a process is no child of the test's, and /proc shows the command
line and environment of the fork server, so tests that look at those start an ordinary process.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile

_PACKAGES = ("cli", "cluster", "results", "run", "search")
_LIBRARIES = ("distributed.cli.dask_worker", "distributed.cli.dask_scheduler", "distributed.http.routing")
_ENVIRONMENT = dict(os.environ)


def starts_alike(environment):
    """Return whether Python and Dask would start with the same settings here as in the tests' own process."""

    def settings(variables):
        return {
            key: text for key, text in variables.items() if key.startswith(("PYTHON", "LANG", "LC_", "DASK_"))
        }

    return settings(environment) == settings(_ENVIRONMENT)


def popen(command, **options):
    """Start `python -m ...` or `python -c ...` as a fork if it would behave alike, and all else as usual."""
    words = [word for word in command if word != "-P"]
    if words[0] == sys.executable and words[1] in ("-m", "-c") and starts_alike(options["env"]):
        return Fork(words, **options)
    return subprocess.Popen(command, **options)


class Fork:
    """The part of `subprocess.Popen` that the tests and a local cluster use. It has a session of its own."""

    def __init__(self, command, *, stdin, stdout, stderr, env, cwd=None, bufsize=0, start_new_session=True):
        self.args, self.returncode = command, None
        reader, writer = os.pipe()
        self.stdin = os.fdopen(writer, "wb", bufsize)
        if stdin != subprocess.PIPE:
            self.stdin.close()
        self._status, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([command, env, str(cwd or os.getcwd())]).encode()  # noqa: PTH109
        with theirs:
            socket.send_fds(_server(), [request], [theirs.fileno(), reader, stdout.fileno(), stderr.fileno()])
        os.close(reader)
        self.pid = int(self._status.recv(20))

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._status], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._status:
                self.returncode = int(self._status.recv(20))
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def communicate(self):
        self.stdin.close()
        self.wait()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__]
        subprocess.run(command, stdin=theirs, stdout=subprocess.DEVNULL, env=_ENVIRONMENT, check=True)
    atexit.register(ours.close)
    return ours


def _serve():
    """Fork for each request until the tests' process ends. This returns only in a new process."""
    requests = socket.socket(fileno=os.dup(0))
    if os.fork():
        os._exit(0)
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (message := socket.recv_fds(requests, 1 << 20, 4))[0]:
        request, (status, *streams) = message[:2]
        if not os.fork():
            requests.close()
            _fork_and_report(status, streams)
            return json.loads(request)
        for descriptor in (status, *streams):
            os.close(descriptor)
    os._exit(0)


def _fork_and_report(status, streams):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    ready, set_ready = os.pipe()
    if not (pid := os.fork()):
        os.setsid()
        for number, descriptor in enumerate(streams):
            os.dup2(descriptor, number)
        for descriptor in (status, ready, set_ready, *streams):
            os.close(descriptor)
        return
    try:
        for descriptor in (set_ready, *streams):
            os.close(descriptor)
        os.read(ready, 1)
        os.write(status, b"%d" % pid)
        ending = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        os.write(status, b"%d" % (ending.si_status if ending.si_code == os.CLD_EXITED else -ending.si_status))
        os.read(status, 1)  # As with any child, the id stays taken until its end has been noticed.
    finally:
        os.waitpid(pid, 0)
        os._exit(0)


if __name__ == "__main__":
    for module in _LIBRARIES:
        importlib.import_module(module)
    for package in (importlib.import_module(f"mpp_dist.{name}") for name in _PACKAGES):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    importlib.import_module("mpp_dist.cluster.providers.choose")
    gc.freeze()
    (_, flag, program, *sys.argv[1:]), environment, folder = _serve()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    tempfile.tempdir = None
    if flag == "-m":
        runpy.run_module(program, run_name="__main__")
    else:
        exec(program, {"__name__": "__main__"})
