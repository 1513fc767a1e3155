"""The folder through which commands reach a run. It needs no lock and no signal, only an atomic rename.

    ID.sent ── the journal's writer ──► ID.taken ── journalled, then synced ──► ID.reply
       └────── the sender, giving up ──► gone

A rename decides between the two, so a sender that gives up knows whether its command can still take effect.
A command's record carries its id. If the writer dies, the next one finds `ID.taken`, and looks for that id in
the journal before it does anything. So a command that was taken takes effect exactly once.
"""

import contextlib
import os
import re
import secrets
import time
from collections.abc import Container, Iterator
from pathlib import Path

from mpp_dist.run.steering.commands import (
    Command,
    Refused,
    Reply,
    decode_command,
    decode_reply,
    encode_command,
    encode_reply,
)
from mpp_dist.system.atomic import replace_file, sync_to_disk
from mpp_dist.system.ownership import remove_control_file

INBOX = "inbox"

_NAME = re.compile(r"(\d{20}-[0-9a-f]{12})\.(sent|taken|reply|withdrawn)")
_UNCLAIMED_REPLY_SECONDS = 7 * 24 * 3600


class Inbox:
    """Anyone may `post`, `withdraw` and `collect`. Only the journal's writer may `take` and `reply`."""

    def __init__(self, directory: Path) -> None:
        self._folder = directory / INBOX

    def post(self, command: Command) -> str:
        """Leave a command, and return its id. Ids sort by the time of sending."""
        command_id = f"{time.time_ns():020d}-{secrets.token_hex(6)}"
        if not self._folder.is_dir():
            self._folder.mkdir(exist_ok=True)
            sync_to_disk(self._folder.parent)
        replace_file(self._path(command_id, "sent"), encode_command(command))
        return command_id

    def withdraw(self, command_id: str) -> bool:
        """Take a command back, and return whether that was in time, so that it will never take effect."""
        if withdrawn := self._move(command_id, "sent", "withdrawn"):
            remove_control_file(self._path(command_id, "withdrawn"))
        return withdrawn

    def collect(self, command_id: str) -> Reply | None:
        """Return a command's reply and remove its files, or return None if there is no reply yet."""
        if "reply" not in self._listing().get(command_id, ()):
            return None
        try:
            reply = decode_reply(self._path(command_id, "reply").read_bytes())
        except FileNotFoundError:
            return None
        with contextlib.suppress(OSError):
            self._remove(command_id)
        return reply

    def take(self, in_hand: Container[str] = ()) -> Iterator[tuple[str, Command | Refused]]:
        """Claim and yield the commands that have no reply, oldest first, except for those `in_hand`."""
        for command_id, stages in sorted(self._listing().items()):
            if command_id in in_hand:
                continue
            if "reply" in stages or "withdrawn" in stages:
                self._remove_if_abandoned(command_id, "reply" if "reply" in stages else "withdrawn")
            elif "taken" in stages or self._move(command_id, "sent", "taken"):
                with contextlib.suppress(FileNotFoundError):  # The listing was out of date.
                    yield command_id, decode_command(self._path(command_id, "taken").read_bytes())

    def reply(self, command_id: str, reply: Reply) -> None:
        """Answer a command. Its record must be on disk."""
        replace_file(self._path(command_id, "reply"), encode_reply(reply))
        remove_control_file(self._path(command_id, "taken"))

    def _listing(self) -> dict[str, set[str]]:
        # Asking for one name would make a network file system remember for a while that it is missing.
        stages: dict[str, set[str]] = {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for found in filter(None, map(_NAME.fullmatch, os.listdir(self._folder))):  # noqa: PTH208
                stages.setdefault(found[1], set()).add(found[2])
        return stages

    def _move(self, command_id: str, stage: str, to: str) -> bool:
        try:
            self._path(command_id, stage).rename(self._path(command_id, to))
        except FileNotFoundError:
            return False
        sync_to_disk(self._folder)
        return True

    def _remove_if_abandoned(self, command_id: str, stage: str) -> None:
        with contextlib.suppress(OSError):
            if time.time() - self._path(command_id, stage).stat().st_mtime > _UNCLAIMED_REPLY_SECONDS:
                self._remove(command_id)

    def _remove(self, command_id: str) -> None:
        # The reply goes last. Without it, a refused command that is still there would be judged again.
        for stage in ("taken", "withdrawn", "reply"):
            remove_control_file(self._path(command_id, stage))

    def _path(self, command_id: str, stage: str) -> Path:
        return self._folder / f"{command_id}.{stage}"
