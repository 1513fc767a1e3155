"""Carries messages between a slot's processes, as lines of JSON on a socket pair."""

import contextlib
import json
import select
import socket
from collections import deque
from typing import Any

Message = dict[str, Any]


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        # A program that has called socket.setdefaulttimeout must not time out a long simulation.
        connection.settimeout(None)
        self.socket = connection
        self._buffer = bytearray()
        self.unread: deque[Message] = deque()
        """The messages that have arrived whole. `select` doesn't know of these."""

    def fileno(self) -> int:
        return self.socket.fileno()

    def send(self, message: Message) -> None:
        """Send a message. If the peer has gone, the next read reports it, so no error is raised here."""
        with contextlib.suppress(ConnectionError):
            self.socket.sendall(json.dumps(message).encode() + b"\n")

    def offer(self, message: Message) -> None:
        """Send a short message that may be dropped, so that a frozen peer can't block the sender."""
        if select.select([], [self.socket], [], 0)[1]:
            self.send(message)

    def read(self) -> Message | None:
        """Return the next message, or None if one more read from the socket doesn't complete it."""
        if not self.unread:
            self._fill()
        return self.unread.popleft() if self.unread else None

    def _fill(self) -> None:
        try:
            data = self.socket.recv(1 << 16)
        except ConnectionError:
            raise EOFError from None
        if not data:
            raise EOFError
        self._buffer += data
        if b"\n" in data:
            *lines, self._buffer = self._buffer.split(b"\n")
            self.unread.extend(map(json.loads, lines))

    def receive(self) -> Message:
        """Wait for a message. Raises EOFError when the peer has gone."""
        while (message := self.read()) is None:
            pass
        return message
