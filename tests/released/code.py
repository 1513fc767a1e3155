"""Runs the code of a release, from git. Recorded output would not do, as it depends on the processor."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import ROOT

RELEASES = ["8831a86", "7c33f70"]


@functools.cache
def environment_of(release):
    """Return an environment in which Python imports the release."""
    folder = Path(tempfile.mkdtemp(prefix=f"mpp-{release}-"))
    atexit.register(shutil.rmtree, folder)
    command = ["git", "-C", ROOT, "archive", "--output", folder / "code.zip", release, "mpp_dist"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True, timeout=60).returncode:
        pytest.skip(f"needs git, and a clone that has commit {release}")
    shutil.unpack_archive(folder / "code.zip", folder)
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
    where = [sys.executable, "-c", "import mpp_dist; print(mpp_dist.__file__)"]
    assert Path(subprocess.check_output(where, env=environment, text=True).strip()).is_relative_to(folder)
    return environment


def run_python(release, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=environment_of(release), text=True, timeout=120)
