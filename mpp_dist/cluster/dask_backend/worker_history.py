"""Reads when and how a worker came and went from the scheduler's log of events."""

import asyncio
from typing import Any

from distributed import Client

_TIMEOUT = 5.0


async def age(client: Client, address: str, now: float) -> float | None:
    """Return the seconds since the worker joined, or None if that is not logged. `now` is the scheduler's."""
    joined = [at for at, event in await _events(client, address) if event.get("action") == "add-worker"]
    return now - joined[-1] if joined else None


async def was_told_to_end(client: Client, address: str) -> bool:
    """Return whether a worker that is gone was closed or retired, as opposed to killed or cut off."""
    events = [event for _, event in await _events(client, address)]
    return any(event.get("action") == "closing-worker" or event.get("expected") for event in events)


async def _events(client: Any, address: str) -> list[tuple[float, dict[str, Any]]]:
    try:
        logged = await asyncio.wait_for(client.scheduler.events(topic=address), _TIMEOUT)
    except (OSError, TimeoutError):
        return []
    return [(at, event) for at, event in logged if isinstance(event, dict)]
