"""The torus on which prey sit and predators move (section 2.1)."""

from dataclasses import dataclass

from mpp_dist.search.prey import Prey
from mpp_dist.search.streams import StableStream


def shape(prey: int, columns: int) -> tuple[int, int]:
    """Rows and columns, I × J: at least two of each, or a cell's four corners would not be four places."""
    columns = max(2, min(columns, prey // 2))
    return max(2, -(-prey // columns)), columns


@dataclass(slots=True)
class Lattice:
    """Prey by place, row after row. Cell n has place n as its top left corner."""

    columns: int
    prey: list[Prey]
    visits: list[int]

    def corners(self, cell: int) -> tuple[int, int, int, int]:
        columns, places = self.columns, len(self.prey)
        right = cell + 1 if (cell + 1) % columns else cell + 1 - columns
        return cell, right, (cell + columns) % places, (right + columns) % places

    def relocate(self, predators: int, stream: StableStream) -> list[int]:
        """A cell for each predator, drawn again while it has had too many visits (eq. 5)."""
        most = sum(self.visits) / len(self.visits) + 1
        cells: list[int] = []
        while len(cells) < predators:
            cell = stream.below(len(self.visits))
            if self.visits[cell] <= most:
                cells.append(cell)
        for cell in cells:
            self.visits[cell] += 1
        return cells
