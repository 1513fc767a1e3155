"""A coordinator's side of the inbox."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design
from mpp_dist.problem import Problem
from mpp_dist.run.steering.admission import Valid, refuse_unfit
from mpp_dist.run.steering.commands import AddDesigns, Command, Refused, Reply
from mpp_dist.run.steering.inbox import Inbox
from mpp_dist.system import lease
from mpp_dist.system.logs import Logger
from mpp_dist.system.threads import daemon_thread

_POLL_SECONDS = 0.1
_HUNG_CALL_SECONDS = 30.0

_log = Logger(__name__)


@dataclass(frozen=True)
class CommandArrived:
    id: str
    command: Command | Refused


class InboxListener:
    """Takes commands on a thread of its own, since a network disk or the user's `valid` may be slow.

    A command that gets no reply before `close` stays in the inbox for the journal's next writer.
    """

    def __init__(
        self, directory: Path, problem: Problem, valid: Valid | None, emit: Callable[[CommandArrived], None]
    ) -> None:
        self._inbox = Inbox(directory)
        self._problem, self._valid, self._emit = problem, valid, emit
        self._taken: set[str] = set()
        self._closing = threading.Event()
        self._thread = daemon_thread("mpp-inbox", self._main)

    def start(self) -> None:
        self._thread.start()

    def reply(self, command_id: str, reply: Reply) -> None:
        """Answer a command whose record is on disk. If that fails, its sender finds it in the journal."""
        if isinstance(reply, Refused):
            _log.info("refused a command: %s", reply.why)
        with _log.ignoring_errors("replying to a command"):
            self._inbox.reply(command_id, reply)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(1.0)

    def _main(self) -> None:
        failed = False
        while not (self._closing.is_set() or lease.is_lost()):
            try:
                self._take()
            except OSError as error:
                if not failed:
                    _log.info("can't read the inbox: %s", error)
                failed = True
            self._closing.wait(_POLL_SECONDS)

    def _take(self) -> None:
        for command_id, command in self._inbox.take(self._taken):
            self._taken.add(command_id)
            self._emit(CommandArrived(command_id, self._screened(command)))
            if self._closing.is_set():
                return

    def _screened(self, command: Command | Refused) -> Command | Refused:
        if isinstance(command, AddDesigns) and self._valid is not None:
            try:
                refuse_unfit(command.designs, self._problem, self._valid)
            except StudyError as error:
                return Refused(str(error))
        return command


def one_call_at_a_time(valid: Valid) -> Valid:
    """Return `valid` behind a lock, since the search and the listener call it from different threads."""
    lock = threading.Lock()

    def guarded(design: Design) -> bool:
        nonlocal lock
        while not (held := lock).acquire(timeout=_HUNG_CALL_SECONDS):
            lock = threading.Lock()  # A call that hangs must not hold up the search that replaces its own.
        try:
            return valid(design)
        finally:
            held.release()

    return guarded
