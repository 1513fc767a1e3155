import os
import signal
import subprocess
import sys

import psutil
import pytest

from mpp_dist.system.processes import Descendants
from tests.support import wait_for


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_descendants_by_the_process_table_and_by_the_portable_way(monkeypatch, platform):
    shell = subprocess.Popen(["sh", "-c", "sleep 600 & wait"], start_new_session=True)
    try:
        tree = psutil.Process(shell.pid)
        sleeper = wait_for(lambda: [c for c in tree.children() if c.name() == "sleep"], "the grandchild")[
            0
        ].pid
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            found = [
                Descendants()(),
                Descendants({shell.pid})(),
                Descendants({shell.pid}, with_their_trees=True)(),
            ]
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    assert [each.keys() & {shell.pid, sleeper} for each in found] == [{shell.pid, sleeper}, {sleeper}, set()]
    assert found[0][sleeper] == "sleep" and os.getppid() not in found[0]
