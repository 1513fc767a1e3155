"""A sender's side of the inbox. If the run has no coordinator, the sender is its writer for a moment."""

import contextlib
import time
from pathlib import Path

from mpp_dist.errors import RunError, StudyError
from mpp_dist.journal.lock import DirectoryInUseError, is_locked, locked, owner
from mpp_dist.journal.recorder import Recorder
from mpp_dist.results.result import load
from mpp_dist.run.derived_files import write_front
from mpp_dist.run.steering.commands import Command, Receipt, Refused, Reply
from mpp_dist.run.steering.effects import carry_out
from mpp_dist.run.steering.inbox import Inbox
from mpp_dist.run.steering.receipts import receipt_for
from mpp_dist.terminal import say

_POLL_SECONDS = 0.05


def deliver(directory: Path, command: Command, *, timeout: float) -> Receipt:
    """Send a command and return its receipt.

    Raises StudyError if the run refuses it, and RunError if no answer comes in `timeout` seconds.
    """
    inbox = Inbox(directory)
    try:
        command_id = inbox.post(command)
    except OSError as error:
        raise RunError(f"can't write to {directory}: {error.strerror}; the command was not sent") from error
    try:
        reply = _await_reply(directory, inbox, command_id, time.monotonic() + timeout)
    except (OSError, RunError) as error:
        cause = f"can't write to {directory}: {error.strerror}" if isinstance(error, OSError) else str(error)
        reply = _give_up(directory, inbox, command_id, cause.rstrip("."))
    except BaseException:
        with contextlib.suppress(OSError):
            inbox.withdraw(command_id)
        raise
    if reply is None:
        holder = owner(directory)
        who = f" (process {holder.pid} on {holder.host})" if holder else ""
        cause = (
            f"the coordinator of {directory}{who} gave no answer in {timeout:g} s. "
            "It may be suspended, or be of version 0.1, which takes no commands"
        )
        reply = _give_up(directory, inbox, command_id, cause)
    if isinstance(reply, Refused):
        raise StudyError(reply.why)
    return reply


def _await_reply(directory: Path, inbox: Inbox, command_id: str, deadline: float) -> Reply | None:
    while (reply := inbox.collect(command_id)) is None:
        with contextlib.ExitStack() as stack:
            if _become_writer(directory, stack):
                _serve_inbox(directory, inbox)
                if reply := inbox.collect(command_id):
                    break
        if time.monotonic() >= deadline:
            break
        time.sleep(_POLL_SECONDS)
    return reply


def _become_writer(directory: Path, stack: contextlib.ExitStack) -> bool:
    if is_locked(directory):
        return False
    try:
        stack.enter_context(locked(directory, notice=say))
    except DirectoryInUseError:
        return False  # Another process was quicker, and will take the command.
    return True


def _serve_inbox(directory: Path, inbox: Inbox) -> None:
    """Carry out every waiting command, in the place of a coordinator."""
    with contextlib.closing((recorder := Recorder(directory)).journal):
        history, revision = recorder.history, recorder.history.revision
        for command_id, command in inbox.take():
            reply = carry_out(command_id, command, history, recorder.record, running=False, time=time.time())
            recorder.journal.sync()
            if history.revision != revision:
                revision = history.revision
                # The next resume writes it in any case.
                with contextlib.suppress(OSError):
                    write_front(
                        directory, history.study.problem, history.study.problem.front(history.evaluations)
                    )
            inbox.reply(command_id, reply)


def _give_up(directory: Path, inbox: Inbox, command_id: str, cause: str) -> Reply:
    """Raise RunError with the command's fate, unless it turns out to have been carried out."""
    with contextlib.suppress(OSError):
        if inbox.withdraw(command_id):
            raise RunError(f"{cause}.\nThe command was withdrawn, and will never take effect.")
    with contextlib.suppress(OSError, RunError):
        if reply := inbox.collect(command_id):
            return reply
        result = load(directory)
        if record := result.history.commands.get(command_id):
            return receipt_for(record, result.history, running=result.state == "running")
    raise RunError(
        f"{cause}.\nThe command stays in the run's inbox, and can still take effect: once, when the run goes "
        "on, is resumed or gets another command. Look at `mpp status` before you send it again."
    )
