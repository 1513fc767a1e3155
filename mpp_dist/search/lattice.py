"""The lattice and the archive, and what happens to them between hunts."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpp_dist.problem import Problem
from mpp_dist.search.dominance import Prey, Scales, Vector, dominates, non_dominated
from mpp_dist.search.elitism import best, elite, indispensable
from mpp_dist.search.method import Method, Sizes
from mpp_dist.search.predators import Hunt
from mpp_dist.search.qualification import kills, qualifies, window
from mpp_dist.search.streams import StableStream
from mpp_dist.search_settings import SearchSettings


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


class Habitat:
    """It is empty until `populate`, which needs the results of the start designs."""

    def __init__(self, problem: Problem, settings: SearchSettings, method: Method, seed: int) -> None:
        self.lattice = Lattice(settings.columns, [], [])
        self.archive: list[Prey] = []
        self.scales = Scales((), (), ())
        self.generation = 0
        self._problem = problem
        self._settings = settings
        self._method = method
        self._seed = seed
        self._ranked: dict[tuple[int, Vector], list[int]] = {}

    @property
    def populated(self) -> bool:
        return bool(self.lattice.prey)

    def populate(self, candidates: Sequence[Prey], sizes: Sizes) -> None:
        """Put the best candidates at random places, and random clones of them at those left over."""
        rows, columns = shape(sizes.prey, self._settings.columns)
        places = rows * columns
        stream = StableStream(self._seed, "populate", self.generation)
        self.scales = self._method.scales(self._problem, candidates, [])
        prey = best(candidates, places, self.scales)
        prey += [prey[stream.below(len(prey))] for _ in range(places - len(prey))]
        self.lattice = Lattice(columns, stream.sample(prey, places), [0] * places)
        self.archive = elite(candidates, self._settings.archive_size, self.scales)
        self._ranked = {}

    def clear(self) -> None:
        self.lattice, self.archive = Lattice(self._settings.columns, [], []), []

    def locality(self, hunt: Hunt) -> list[int]:
        """The hunt's four places, from the strongest prey to the weakest."""
        prey, scales, fitness, weights = self.lattice.prey, self.scales, self._method.fitness, hunt.weights
        if (hunt.cell, weights) not in self._ranked:
            self._ranked[hunt.cell, weights] = sorted(
                self.lattice.corners(hunt.cell),
                key=lambda place: fitness(scales.costs(prey[place]), scales.violation(prey[place]), weights),
            )
        return self._ranked[hunt.cell, weights]

    def victim(self, hunt: Hunt) -> int:
        return self.locality(hunt)[-1 - hunt.rank]

    def accepts(self, hunt: Hunt, child: Prey) -> bool:
        """Whether `child` qualifies to take the place of the hunt's victim."""
        prey, victim = self.lattice.prey, self.victim(hunt)
        others = [prey[place] for place in self.locality(hunt) if place != victim]
        omega = window(hunt.progress, self._settings.hypercube)
        return qualifies(child, prey[victim], others, hunt.weights, self._method.fitness, self.scales, omega)

    def put(self, place: int, prey: Prey) -> None:
        self.lattice.prey[place] = prey
        self._ranked = {}

    def controlled_kills(self, cell: int) -> int:
        elites = {member.id for member in self.archive}
        return kills(sum(self.lattice.prey[place].id in elites for place in self.lattice.corners(cell)))

    def admit(self, newcomers: Sequence[Prey]) -> None:
        """Take in results that no hunt bred. Each replaces a clone, or else a prey that it dominates."""
        prey = self.lattice.prey
        for newcomer in newcomers:
            copies = Counter(member.id for member in prey)
            places = [place for place, member in enumerate(prey) if copies[member.id] > 1]
            places = places or [
                p for p, member in enumerate(prey) if dominates(newcomer, member, self.scales)
            ]
            if places:
                self.put(places[StableStream(self._seed, "admit", newcomer.id).below(len(places))], newcomer)
        self.archive = elite([*self.archive, *newcomers], self._settings.archive_size, self.scales)

    def elite_with(self, others: Iterable[Prey]) -> list[Prey]:
        """What the archive would be if the generation ended now, with `others` among the prey."""
        candidates = [*self.archive, *self.lattice.prey, *others]
        if not candidates:
            return []
        scales = self.scales if self.populated else self._method.scales(self._problem, candidates, [])
        return elite(candidates, self._settings.archive_size, scales)

    def end_generation(self, predators: int, progress: float) -> None:
        self.generation += 1
        stream = StableStream(self._seed, "generation", self.generation)
        prey = self.lattice.prey
        leaders = non_dominated(prey, self.scales)
        self.archive = elite([*self.archive, *leaders], self._settings.archive_size, self.scales)

        # Section 2.6: fewer than half of the prey may give way to elites.
        count = min(self._settings.elites_returned, (len(prey) - 1) // 2)
        places = stream.sample(list(range(len(prey))), count)
        omega = window(progress, self._settings.hypercube)
        safe = indispensable([prey[place] for place in places], leaders, self.scales, omega)
        for place in places:
            if prey[place].id not in safe:
                prey[place] = self.archive[stream.below(len(self.archive))]

        if self._settings.prey_relocation and self.generation % max(1, len(prey) // predators) == 0:
            prey[:] = stream.sample(prey, len(prey))  # section 2.7
        self.scales = self._method.scales(self._problem, prey, self.archive)
        self._ranked = {}

    def snapshot(self) -> dict[str, Any]:
        return {
            "generation": self.generation,
            "columns": self.lattice.columns,
            "lattice": [member.id for member in self.lattice.prey],
            "visits": list(self.lattice.visits),
            "archive": [member.id for member in self.archive],
            "scales": [list(self.scales.origins), list(self.scales.spans), list(self.scales.violations)],
        }

    def restore(self, snapshot: dict[str, Any], prey: Callable[[int], Prey]) -> None:
        self.generation = snapshot["generation"]
        self.lattice = Lattice(
            snapshot["columns"], list(map(prey, snapshot["lattice"])), list(snapshot["visits"])
        )
        self.archive = list(map(prey, snapshot["archive"]))
        self.scales = Scales(*map(tuple, snapshot["scales"]))
