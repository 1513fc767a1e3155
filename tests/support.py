"""What tests that use real processes share."""

import contextlib
import gc
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from unittest import mock

import psutil
import pytest

from tests.preloaded import starts_alike

ROOT = Path(__file__).parent.parent
MPP = [sys.executable, "-m", "mpp_dist"]


def unavailable(what):
    """Skip for a missing tool on a user's machine. In CI that is a failure."""
    if os.environ.get("CI"):
        pytest.fail(f"CI must provide {what}")
    pytest.skip(f"needs {what}")


def need(*programs):
    for program in programs:
        if shutil.which(program) is None:
            unavailable(program)


def mpp(*arguments, expect=0, cwd=None, env=None, process=False, **options):
    """Run the command line to its end, and check its exit code.

    It runs in the test's own process, which saves a second of imports. Ask for a `process` to test what
    belongs to one: signals, a terminal, or what is imported. Options for `subprocess.run` imply a process,
    as do a call from another thread and an `env` that changes how Python starts.
    """
    words = list(map(str, arguments))
    process |= threading.current_thread() is not threading.main_thread()
    if process or options or not starts_alike(os.environ if env is None else env):
        done = subprocess.run(
            [*MPP, *words],
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            cwd=cwd,
            env=env,
            **options,
        )
    else:
        done = _run_in_this_process(words, cwd, env)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or "--debug" in arguments, done.stderr
    return done


def _run_in_this_process(words, cwd, env):
    """Call the real `main`, and then undo what it does to a process that it takes for its own."""
    from mpp_dist.cli import main

    with contextlib.ExitStack() as stack:
        logger = logging.getLogger("mpp_dist")
        stack.callback(logger.setLevel, logger.level)
        stack.callback(gc.set_threshold, *gc.get_threshold())
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        stack.enter_context(contextlib.chdir(cwd or Path.cwd()))
        stack.enter_context(mock.patch.dict(os.environ, dict(os.environ if env is None else env), clear=True))
        stack.enter_context(mock.patch.object(sys, "argv", ["mpp", *words]))
        stack.enter_context(mock.patch.object(sys, "path", list(sys.path)))
        out, err = (stack.enter_context(_captured(name)) for name in ("stdout", "stderr"))
        code = 0
        try:
            main()
        except SystemExit as exit:
            code = exit.code or 0
        except Exception:
            traceback.print_exc()
            code = 1
        return subprocess.CompletedProcess(words, code, out(), err())


@contextlib.contextmanager
def _captured(name):
    """Send a standard stream to a file, for child processes too. Yields a function that returns its text."""
    descriptor = {"stdout": 1, "stderr": 2}[name]
    saved = os.dup(descriptor)
    with (
        tempfile.TemporaryFile("a+", encoding="utf-8") as file,
        open(
            descriptor, "w", encoding="utf-8", errors="backslashreplace", buffering=1, closefd=False
        ) as stream,
        mock.patch.object(sys, name, stream),
    ):

        def text():
            stream.flush()
            file.seek(0)
            return file.read()

        os.dup2(file.fileno(), descriptor)
        try:
            yield text
        finally:
            stream.flush()
            os.dup2(saved, descriptor)
            os.close(saved)


def wait_for(condition, what, seconds=90):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.thread_time()
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        # A costly condition is asked less often, or it would take a core from what it waits for.
        time.sleep(min(0.5, max(0.05, 20 * (time.thread_time() - began))))


def marked(mark):
    """An environment whose processes, and all their descendants, `survivors(mark)` can find."""
    return {**os.environ, "TEST_PROCESS_MARK": str(mark)}


def survivors(mark):
    """Return the living processes with this mark. A zombie has no environment."""
    entry, found = os.fsencode(f"\0TEST_PROCESS_MARK={mark}\0"), []
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if entry in b"\0" + Path(f"/proc/{pid}/environ").read_bytes():
                found.append(psutil.Process(pid))
    return found


def with_arguments(processes, *words):
    """Return those of the processes that still run, and whose command line has all these words."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            if process.status() != "zombie" and set(words) <= set(process.cmdline()):
                found.append(process)
    return found
