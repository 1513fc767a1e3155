"""Runs the tutorial's commands as they are written: `python -m tests.docs.tutorial EMPTY_FOLDER`."""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from tests.docs.pages import DOCS, blocks

SCRIPT = "".join(blocks(DOCS / "tutorial.md", "sh"))


def run_script(script, folder):
    """Run commands in one shell, which ends at the first that fails. Return its exit code.

    Each call of `mpp` and of the solver adds a line to `calls.log` in the folder.
    """
    wrappers, log = Path(folder).absolute() / ".wrappers", Path(folder).absolute() / "calls.log"
    wrappers.mkdir()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name in ("mpp", "ccx"):
        if program := shutil.which(name, path=path):
            note = f'echo "{name} $1" >> {shlex.quote(str(log))}'
            (wrappers / name).write_text(f'#!/bin/sh\n{note}\nexec {shlex.quote(program)} "$@"\n')
            (wrappers / name).chmod(0o755)
    environment = {**os.environ, "PATH": f"{wrappers}{os.pathsep}{path}"}
    command = ["bash", "-e", "-v", "-c", script]
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
    ) as shell:
        try:
            return shell.wait(timeout=900)
        finally:
            # A command that fails can leave the tutorial's background run behind.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.exit(run_script(SCRIPT, sys.argv[1]))
