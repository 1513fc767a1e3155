"""Where a pool's workers come from."""

from collections.abc import Callable, Collection
from typing import Any


class Provider:
    """A cluster that someone else runs. Subclasses start their own. All methods run on the pool's loop."""

    may_differ = True
    """Whether workers may differ from this host and each other, in their files and their software."""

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

        Returns what is awaited, if anything, for the display. Raises RunError to stop the run.
        """
        return None if names else f"waiting for workers to join {self.address}"

    def note_admission(self, name: str, fault: str | None) -> None:
        """A worker was admitted, or else left out for this fault."""

    async def replace(self, name: str) -> None:
        """Give up a worker that is frozen or out of wall time."""

    async def close(self) -> None:
        """Release all that `start` and `maintain` took, also after either has failed."""
