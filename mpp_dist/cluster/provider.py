"""The interface through which a pool gets its workers."""

from collections.abc import Callable, Collection, Mapping
from typing import Any


class Provider:
    """A cluster that someone else runs. Subclasses start their own. All methods run on the pool's loop."""

    remote = True
    """Whether workers may be on other hosts, whose files and software can differ from this one's."""
    may_adapt = True
    """Whether the cluster may grow by itself when its scheduler has a backlog."""

    def __init__(self, address: str = "", security: Any = None) -> None:
        self.address = address
        self.security = security
        """Dask's TLS settings for reaching `address`."""
        self.notify: Callable[[str], None] = lambda text: None
        """Shows a message to the user. The pool sets it."""

    async def start(self) -> None:
        """Make `address` and `security` usable."""

    async def maintain(self, names: Collection[str]) -> str | None:
        """Keep the cluster at its size, given the names of the workers that are connected.

        Return a text for the display if the cluster is waiting for something. Raise RunError to stop the run.
        """
        return None if names else f"waiting for workers to join {self.address}"

    def note_admission(self, name: str, fault: str | None) -> None:
        """Take note that a worker was admitted, or was rejected because of `fault`."""

    def note_tasks(self, tasks: Mapping[str, int] | None) -> None:
        """Take note of how many tasks of each stage could be running now. `note_demand` follows."""

    def note_demand(self, idle: Collection[str], unplaced: int | None, *, draining: bool) -> None:
        """Take note of the names of the `idle` workers, and of how many tasks remain if the end is near."""

    def may_be_suspended(self, name: str, *, silent: bool) -> bool:
        """Take note of whether a worker is silent, and return whether the run should wait for it anyway."""
        return False

    async def replace(self, name: str) -> None:
        """Replace a worker that is frozen or has run out of wall time."""

    async def close(self) -> None:
        """Release everything that `start` and `maintain` acquired, even if one of them failed."""
