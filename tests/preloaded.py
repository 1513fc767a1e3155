"""Starts Python processes by forking a server that has already imported Dask and the package.

That saves most of a second for each. Such a process has its own command line, environment and exit code, but
it is no child of the process that asked for it.
"""

import atexit
import contextlib
import ctypes
import functools
import gc
import importlib
import json
import os
import random
import runpy
import secrets
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
from pathlib import Path
from types import SimpleNamespace

_MODULES = (
    *("distributed.cli.dask_worker", "distributed.cli.dask_scheduler", "distributed.http.routing"),
    *("mpp_dist.cli", "mpp_dist.run.launch", "mpp_dist.run.execution", "mpp_dist.cluster.providers.choose"),
    "mpp_dist.service.server",
)
_ENVIRONMENT = dict(os.environ)
_ROOM = " " * 16_000
"""The server has this in its arguments and its environment, so that a fork's own fit in their place."""


def starts_alike(environment):
    """Return whether Python and Dask would start with the same settings here as in the tests' own process."""

    def settings(variables):
        return {item for item in variables.items() if item[0].startswith(("PYTHON", "LANG", "LC_", "DASK_"))}

    return settings(environment) == settings(_ENVIRONMENT)


def popen(command, **options):
    """Start `python -m ...` or `python -c ...` as a fork if it would behave alike, and all else as usual."""
    words = [str(word) for word in command if word != "-P"]
    environment = dict(options.get("env") or os.environ)
    if words[0] == sys.executable and words[1] in ("-m", "-c") and starts_alike(environment):
        return Fork(words, **options | {"env": environment})
    return subprocess.Popen(command, **options)


SUBPROCESS = SimpleNamespace(**vars(subprocess) | {"Popen": popen})
"""A module that gets this for its `subprocess` starts forks."""

SERVICE = [sys.executable, "-c", "import sys; sys.modules['preloaded'].run_service()"]
"""For `popen`, this is `mpp` with forks for the service's coordinators, cluster and validations."""


def run_service():
    from mpp_dist.cli import main
    from mpp_dist.system import processes

    # Those must join a process group of this session, so their server is forked from here.
    global _server
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if not os.fork():
        ours.close()
        return _serve(theirs)
    theirs.close()
    _server, processes.subprocess = lambda: ours, SUBPROCESS
    return main()


class Fork:
    """The part of `subprocess.Popen` that the tests and the package use."""

    def __init__(self, command, *, stdin, stdout, stderr, env, cwd=".", pass_fds=(), process_group=None, **_):
        self.args, self.returncode, self._lock = command, None, threading.Lock()
        self.stdin = self.stdout = None
        self._status, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        weakref.finalize(self, self._status.close)
        with theirs, contextlib.ExitStack() as stack:

            def descriptor(stream, name):
                if stream == subprocess.PIPE:
                    reader, writer = map(os.fdopen, os.pipe(), ("rb", "wb"), (-1, 0))
                    kept, stream = (writer, reader) if name == "stdin" else (reader, writer)
                    setattr(self, name, kept)
                    stack.enter_context(stream)
                elif stream == subprocess.DEVNULL:
                    stream = stack.enter_context(Path(os.devnull).open("r+b"))
                return stream if isinstance(stream, int) else stream.fileno()

            sent = [descriptor(stdin, "stdin"), descriptor(stdout, "stdout")]
            sent.append(sent[1] if stderr == subprocess.STDOUT else descriptor(stderr or 2, "stderr"))
            request = [command, env, str(Path(cwd).absolute()), [0, 1, 2, *pass_fds], process_group]
            socket.send_fds(_server(), [json.dumps(request).encode()], [theirs.fileno(), *sent, *pass_fds])
        self.pid = int(self._status.recv(20))

    def poll(self):
        with self._lock:
            if self.returncode is None and select.select([self._status], [], [], 0)[0]:
                self.returncode = int(self._status.recv(20))
                self._status.shutdown(socket.SHUT_WR)
        return self.returncode

    def wait(self, timeout=None):
        if not select.select([self._status], [], [], timeout)[0]:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def communicate(self):
        for pipe in filter(None, (self.stdin, self.stdout)):
            pipe.close()
        self.wait()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    terminate = functools.partialmethod(send_signal, signal.SIGTERM)
    kill = functools.partialmethod(send_signal, signal.SIGKILL)


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        options = {"stdin": theirs, "stdout": subprocess.DEVNULL, "env": _ENVIRONMENT | {"ROOM": _ROOM}}
        subprocess.run([sys.executable, "-P", __file__, _ROOM], **options, start_new_session=True, check=True)
    atexit.register(ours.close)
    return ours


def _serve(requests):
    """Fork for each request until the other end closes. Only a fork returns, when its program ends."""
    if os.fork():
        os._exit(0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (message := socket.recv_fds(requests, 1 << 20, 16))[0]:
        request, (status, *descriptors) = message[:2]
        if not os.fork():
            requests.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if not (pid := os.fork()):
                return _become(status, descriptors, *json.loads(request))
            _report_end(pid, status, descriptors)
        for each in (status, *descriptors):
            os.close(each)
    os._exit(0)


def _report_end(pid, status, descriptors):
    try:
        for each in descriptors:
            os.close(each)
        end = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        os.write(status, b"%d" % (end.si_status if end.si_code == os.CLD_EXITED else -end.si_status))
        os.read(status, 1)  # As with any child, the id stays taken until its end has been noticed.
    finally:
        os.waitpid(pid, 0)
        os._exit(0)


def _become(status, descriptors, command, environment, folder, numbers, group):
    if group is None:
        os.setsid()
    else:
        os.setpgid(0, group)
    os.environ.clear()
    os.environ.update(environment)
    # What /proc shows of a process is in its own memory, at the addresses in fields 48 to 51 of its `stat`.
    places = [int(field) for field in Path("/proc/self/stat").read_text().rpartition(")")[2].split()[45:49]]
    for (start, end), words in ((places[:2], command), (places[2:], map("=".join, environment.items()))):
        ctypes.memmove(
            start, os.fsencode("\0".join(words))[: end - start - 1].ljust(end - start, b"\0"), end - start
        )
    os.write(status, b"%d" % os.getpid())
    spare = max(status, *descriptors, *numbers) + 1
    copies = [os.dup2(each, number) for number, each in enumerate(descriptors, spare)]
    for each in (status, *descriptors):
        os.close(each)
    for number, copy in zip(numbers, copies, strict=True):
        os.dup2(copy, number)
        os.close(copy)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout, sys.stderr = (os.fdopen(n, "w", 1, errors="backslashreplace", closefd=False) for n in (1, 2))
    os.chdir(folder)
    tempfile.tempdir = None
    _, flag, program, *sys.argv[1:] = command
    if flag == "-m":
        warnings.filterwarnings("ignore", ".*found in sys.modules", RuntimeWarning)
        runpy.run_module(program, run_name="__main__")
    else:
        exec(program, {"__name__": "__main__"})


if __name__ == "__main__":
    sys.modules["preloaded"] = sys.modules[__name__]
    for module in _MODULES:
        importlib.import_module(module)
    secrets.randbelow = random.Random(0).randrange  # As in the tests' own process, a drawn seed repeats.
    gc.freeze()
    _serve(socket.socket(fileno=os.dup(0)))
