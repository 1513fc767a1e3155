"""Carries messages between a slot's processes, as lines of JSON on a socket pair."""

import json
import socket
from typing import Any

Message = dict[str, Any]


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        # A program that has called socket.setdefaulttimeout must not time out a long simulation.
        connection.settimeout(None)
        self.socket = connection
        self._buffer = bytearray()

    def fileno(self) -> int:
        return self.socket.fileno()

    def send(self, message: Message) -> None:
        """Send a message. If the peer has gone, the next read reports it, so no error is raised here."""
        try:
            self.socket.sendall(json.dumps(message).encode() + b"\n")
        except ConnectionError:
            return

    def read(self) -> Message | None:
        """Read once, and return the message if that completed it. Peers take turns, so there is only one."""
        try:
            data = self.socket.recv(1 << 16)
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        self._buffer += data
        if not data.endswith(b"\n"):
            return None
        message: Message = json.loads(self._buffer)
        self._buffer.clear()
        return message

    def receive(self) -> Message:
        """Wait for a message. Raises EOFError when the peer has gone."""
        while (message := self.read()) is None:
            pass
        return message
