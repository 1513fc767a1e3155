"""The designs that were asked for by name, and that the search has not proposed yet."""

from collections.abc import Iterable
from typing import Any

from mpp_dist.evaluation import Design


def design_key(design: Design) -> tuple[Any, ...]:
    """Return a value that can be hashed, and that is equal for equal designs."""
    return tuple(tuple(value) if isinstance(value, list) else value for _, value in sorted(design.items()))


class QueuedDesigns:
    """Designs in the order in which they were queued, each once."""

    def __init__(self, designs: Iterable[Design] = ()) -> None:
        self._designs = {design_key(design): design for design in designs}

    def __copy__(self) -> "QueuedDesigns":
        other = QueuedDesigns()
        other._designs = dict(self._designs)
        return other

    def __len__(self) -> int:
        return len(self._designs)

    @property
    def designs(self) -> list[Design]:
        return list(self._designs.values())

    def extend(self, designs: Iterable[Design]) -> None:
        self._designs |= {design_key(design): design for design in designs}

    def remove(self, designs: Iterable[Design]) -> None:
        for design in designs if self._designs else ():
            self._designs.pop(design_key(design), None)
