"""Runs the tutorial's commands as they are written: `python -m tests.docs.tutorial EMPTY_FOLDER`."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

from tests.docs.pages import DOCS, blocks

SCRIPT = "".join(blocks(DOCS / "tutorial.md", "sh"))


def run_tutorial(folder):
    """Run every `sh` block in one shell, which ends at the first command that fails. Return its exit code."""
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-e", "-v", "-c", SCRIPT]
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
    ) as shell:
        try:
            return shell.wait(timeout=300)
        finally:
            # A command that fails can leave the tutorial's background run behind.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.exit(run_tutorial(sys.argv[1]))
