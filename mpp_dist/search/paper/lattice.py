"""The lattice on which prey sit and predators move (section 2.1), and how its population changes."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpp_dist.problem import Problem
from mpp_dist.search.paper.dominance import (
    Prey,
    Scales,
    Vector,
    dominates,
    non_dominated,
    normalized_scales,
    raw_scales,
)
from mpp_dist.search.paper.elitism import best, elite, protected_ids
from mpp_dist.search.paper.predators import Hunt, StableStream
from mpp_dist.search.paper.qualification import kills, qualifies, weakness, window
from mpp_dist.search_settings import SearchSettings


def lattice_shape(prey: int, columns: int) -> tuple[int, int]:
    """Return the rows and columns, I × J. There are at least two of each, so that a cell has four corners."""
    columns = max(2, min(columns, prey // 2))
    return max(2, -(-prey // columns)), columns


@dataclass(slots=True)
class Lattice:
    """A torus of prey, listed row after row. Cell n has place n as its top left corner."""

    columns: int
    prey: list[Prey]
    visits: list[int]

    def corners(self, cell: int) -> tuple[int, int, int, int]:
        columns, places = self.columns, len(self.prey)
        right = cell + 1 if (cell + 1) % columns else cell + 1 - columns
        return cell, right, (cell + columns) % places, (right + columns) % places

    def relocate(self, predators: int, stream: StableStream) -> list[int]:
        """Return a random cell for each predator, avoiding cells that have had too many visits (eq. 5)."""
        most = sum(self.visits) / len(self.visits) + 1
        cells: list[int] = []
        while len(cells) < predators:
            cell = stream.below(len(self.visits))
            if self.visits[cell] <= most:
                cells.append(cell)
        for cell in cells:
            self.visits[cell] += 1
        return cells


class Population:
    """The lattice and the archive. Both are empty until `populate` is given the start designs' results."""

    def __init__(self, problem: Problem, settings: SearchSettings, seed: int) -> None:
        self.lattice = Lattice(settings.columns, [], [])
        self.archive: list[Prey] = []
        self.scales = Scales((), (), ())
        self.generation = 0
        self._problem = problem
        self._settings = settings
        self._seed = seed
        self._rankings: dict[tuple[int, Vector], list[int]] = {}

    @property
    def populated(self) -> bool:
        return bool(self.lattice.prey)

    def populate(self, candidates: Sequence[Prey], count: int) -> None:
        """Put the best candidates at random places, and random clones of them at those left over."""
        rows, columns = lattice_shape(count, self._settings.columns)
        places = rows * columns
        stream = StableStream(self._seed, "populate", self.generation)
        self.scales = self._scales_over(candidates)
        prey = best(candidates, places, self.scales)
        prey += [prey[stream.below(len(prey))] for _ in range(places - len(prey))]
        self.lattice = Lattice(columns, stream.sample(prey, places), [0] * places)
        self.archive = elite(candidates, self._settings.archive_size, self.scales)
        self._rankings = {}

    def clear(self) -> None:
        self.lattice, self.archive = Lattice(self._settings.columns, [], []), []

    def locality(self, hunt: Hunt) -> list[int]:
        """Return the hunt's four places, from the one with the strongest prey to the one with the weakest."""
        prey, scales, weights = self.lattice.prey, self.scales, hunt.weights
        if (hunt.cell, weights) not in self._rankings:
            self._rankings[hunt.cell, weights] = sorted(
                self.lattice.corners(hunt.cell),
                key=lambda at: weakness(prey[at], weights, scales),
            )
        return self._rankings[hunt.cell, weights]

    def local_prey(self, hunt: Hunt) -> list[Prey]:
        return [self.lattice.prey[place] for place in self.locality(hunt)]

    def victim(self, hunt: Hunt) -> int:
        return self.locality(hunt)[-1 - hunt.rank]

    def accepts(self, hunt: Hunt, child: Prey) -> bool:
        """Return whether `child` qualifies to take the place of the hunt's victim."""
        others = self.local_prey(hunt)
        victim = others.pop(-1 - hunt.rank)
        omega = window(hunt.progress, self._settings.hypercube)
        return qualifies(child, victim, others, hunt.weights, self.scales, omega)

    def put(self, place: int, prey: Prey) -> None:
        self.lattice.prey[place] = prey
        self._rankings = {}

    def controlled_kills(self, cell: int) -> int:
        elites = {member.id for member in self.archive}
        return kills(sum(self.lattice.prey[place].id in elites for place in self.lattice.corners(cell)))

    def admit(self, newcomers: Sequence[Prey]) -> None:
        """Take in results that no hunt bred. Each replaces a clone, or else a prey that it dominates."""
        prey = self.lattice.prey
        for newcomer in newcomers:
            copies = Counter(member.id for member in prey)
            places = [place for place, member in enumerate(prey) if copies[member.id] > 1]
            places = places or [p for p, old in enumerate(prey) if dominates(newcomer, old, self.scales)]
            if places:
                self.put(places[StableStream(self._seed, "admit", newcomer.id).below(len(places))], newcomer)
        self.archive = elite([*self.archive, *newcomers], self._settings.archive_size, self.scales)

    def elite_with(self, others: Iterable[Prey]) -> list[Prey]:
        """Return what the archive would be if the generation ended now, with `others` among the prey."""
        candidates = [*self.archive, *self.lattice.prey, *others]
        if not candidates:
            return []
        scales = self.scales if self.populated else self._scales_over(candidates)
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
        safe = protected_ids([prey[place] for place in places], leaders, self.scales, omega)
        for place in places:
            if prey[place].id not in safe:
                prey[place] = self.archive[stream.below(len(self.archive))]

        if self._settings.prey_relocation and self.generation % max(1, len(prey) // predators) == 0:
            prey[:] = stream.sample(prey, len(prey))  # section 2.7
        self.scales = self._scales_over([*prey, *self.archive])
        self._rankings = {}

    def _scales_over(self, prey: Sequence[Prey]) -> Scales:
        return (
            normalized_scales(self._problem, prey) if self._settings.normalize else raw_scales(self._problem)
        )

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
        self.lattice = Lattice(snapshot["columns"], [*map(prey, snapshot["lattice"])], [*snapshot["visits"]])
        self.archive = list(map(prey, snapshot["archive"]))
        self.scales = Scales(*map(tuple, snapshot["scales"]))
