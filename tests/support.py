"""What tests that use real processes share."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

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


def mpp(*arguments, expect=0, **options):
    """Run the command line to its end, and check its exit code."""
    done = subprocess.run(
        [*MPP, *map(str, arguments)], capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
    )
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or "--debug" in arguments, done.stderr
    return done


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
    found = []
    for process in psutil.process_iter(["environ", "status", "name"]):
        environment = process.info["environ"] or {}
        if environment.get("TEST_PROCESS_MARK") == str(mark) and process.info["status"] != "zombie":
            found.append(process)
    return found


def with_arguments(processes, *words):
    """Return those of the processes that still run, and whose command line has all these words."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            if process.status() != "zombie" and set(words) <= set(process.cmdline()):
                found.append(process)
    return found
