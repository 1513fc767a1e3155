"""The program of the search's process. `proposer.py` starts it, and is the other end of its sockets."""

import faulthandler
import gc
import importlib
import os
import signal
import sys
import threading
import time
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path


def main() -> None:
    messages, questions, coordinator = map(int, sys.argv[1:])
    faulthandler.enable()
    gc.set_threshold(50_000)  # The imports below make many objects and no garbage.
    # A batch system signals every process of a job, and it is for the coordinator to end this one.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_without, args=[coordinator], daemon=True).start()
    connection = Connection(messages)
    settings = connection.recv()
    # These must be set before numpy loads, which is why the package's modules are imported late.
    os.environ.update(settings.pop("environment"))
    sys.path += [entry for entry in settings.pop("path") if entry not in sys.path]
    _serve(connection, Connection(questions), **settings)
    os._exit(0)


def _exit_without(coordinator: int) -> None:
    """Exit once orphaned. `ChildProcess` misses that if the user's program has forked and the fork lives."""
    while os.getppid() == coordinator:
        time.sleep(1)
    os._exit(1)


def _serve(
    connection: Connection, questions: Connection, *, directory: bytes, lines: int, crc: int, has_valid: bool
) -> None:
    """Restore the search from the journal's first `lines`, as a resume would, and run its loop."""
    from mpp_dist.cluster.events import FatalError
    from mpp_dist.errors import MppError, RunError
    from mpp_dist.evaluation import Design
    from mpp_dist.journal.checkpoint import read_checkpoint
    from mpp_dist.journal.file import Journal
    from mpp_dist.journal.history import History
    from mpp_dist.run.proposals.search_loop import SearchLoop, restore_search
    from mpp_dist.search.guided.strategy import LEAST_START
    from mpp_dist.system.threads import daemon_thread

    def valid(design: Design) -> bool:
        questions.send(design)
        return bool(questions.recv())

    folder = Path(os.fsdecode(directory))
    journal = Journal(folder)
    history = History(islice(journal.read(), lines))
    if journal.checksums[lines - 1 :] != [crc]:
        raise RunError(f"{journal.path} was moved or changed during the run")
    search = restore_search(history, read_checkpoint(folder, journal.checksums), valid if has_valid else None)
    loop = SearchLoop(search, history, connection.send)
    if not search.done and history.study.budget > LEAST_START:
        # The start needs no model, so no slot waits for this slow import.
        daemon_thread(
            "mpp-imports", lambda: importlib.import_module("mpp_dist.search.guided.model_search")
        ).start()
    del history
    try:
        loop.serve(lambda seconds: connection.recv() if connection.poll(seconds) else None)
    except MppError as error:
        connection.send(FatalError(error))


if __name__ == "__main__":
    main()
