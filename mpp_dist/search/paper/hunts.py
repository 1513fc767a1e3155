"""The hunt and its ten tries (section 2.1), under the paper's schedule and under an asynchronous one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

from mpp_dist.search.paper.dominance import Prey
from mpp_dist.search.paper.lattice import Population
from mpp_dist.search.paper.predators import Hunt, StableStream, predator_weights, section_at
from mpp_dist.search.strategy import TrialTable
from mpp_dist.search_settings import SearchSettings


@dataclass
class Schedule(ABC):
    """Keeps the open hunts, and decides when they begin and end. A replay runs this code, as none breeds.

    The methods' defaults suit a schedule with no barrier between generations. `idle_visits` counts the
    predators' visits since a design was last proposed.
    """

    _settings: SearchSettings
    _population: Population
    _table: TrialTable
    _objectives: int
    _seed: int
    hunts: dict[int, Hunt] = field(default_factory=dict)
    predators: int = 0
    idle_visits: int = 0
    _opened: int = 0
    _visits: int = 0

    def follow(self, hunt: Hunt, child: int | None) -> None:
        """Give a hunt its next child by trial id, or end the hunt if it could breed none."""
        if child is None:
            self._end(hunt, caught=False)
            return
        hunt.children.append(child)
        hunt.state = "waiting"
        if child in self._table.evaluations:
            self._check_child(hunt)

    def receive(self, trial_id: int) -> None:
        """Pass a result to every hunt that waits for it."""
        waiting = [h for h in self.hunts.values() if h.state == "waiting" and h.children[-1] == trial_id]
        for hunt in waiting:
            self._check_child(hunt)
        if not waiting and self._population.populated and self._table.is_good(trial_id):
            self._admit(trial_id)

    def _check_child(self, hunt: Hunt) -> None:
        child = hunt.children[-1]
        hunt.allowance -= self._is_charged(child)
        if self._table.is_good(child) and self._population.accepts(hunt, Prey.of(self._table, child)):
            self._end(hunt, caught=True)
        elif hunt.allowance and len(hunt.children) < self._settings.hunt_trials:
            hunt.state = "ready"
        else:
            self._end(hunt, caught=False)

    def _visit(self, count: int, budget: int) -> list[Hunt]:
        """Move the next `count` predators, and open a hunt for each prey that they are to kill."""
        settings, spent = self._settings, self._table.charged
        section = section_at(spent, budget, settings.sections)
        weights = predator_weights(self.predators, self._objectives, self._seed, section, settings.sections)
        # Eq. 12 spares localities full of elites. Once the prey converge, it would spare them all for ever.
        controlled = settings.controlled_killing and self.idle_visits < self.predators
        hunts, stream = [], StableStream(self._seed, "relocate", self._visits)
        for cell in self._population.lattice.relocate(count, stream):
            mine = weights[self._visits % self.predators]
            for rank in range(self._population.controlled_kills(cell) if controlled else 1):
                hunts.append(Hunt(self._opened, cell, mine, rank, spent / budget, settings.hunt_trials))
                self._opened += 1
            self._visits += 1
        self.idle_visits += count
        self.hunts.update((hunt.number, hunt) for hunt in hunts)
        return hunts

    def clear(self) -> None:
        """Forget the open hunts, as the lattice is about to be filled anew."""
        self.hunts = {}
        self.idle_visits = 0

    def snapshot(self) -> dict[str, Any]:
        return {
            "hunts": [[list(v) if type(v) is tuple else v for v in astuple(h)] for h in self.hunts.values()],
            "predators": self.predators,
            "fruitless": self.idle_visits,
            "opened": self._opened,
            "visits": self._visits,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.hunts = {
            number: Hunt(number, cell, tuple(weights), rank, progress, allowance, list(children), state)
            for number, cell, weights, rank, progress, allowance, children, state in snapshot["hunts"]
        }
        self.predators, self.idle_visits = snapshot["predators"], snapshot["fruitless"]
        self._opened, self._visits = snapshot["opened"], snapshot["visits"]

    @property
    def must_wait(self) -> bool:
        """Whether pending results must arrive before new hunts, or a round of sampling, may begin."""
        return False

    def ready(self) -> Hunt | None:
        """Return the hunt that breeds next, or None if all are waiting."""
        return next((hunt for hunt in self.hunts.values() if hunt.state == "ready"), None)

    def unplaced_prey(self) -> list[Prey]:
        """Return the prey that have not reached the lattice yet."""
        return []

    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        """Return the hunts, this one among them, whose children are bred together."""
        return [hunt]

    def id_for(self, position: int | None) -> int:
        """Return a new trial's id. `position` is its place among the children of `breeds_with`, if any."""
        return self._table.highest_id + 1

    def _is_charged(self, trial_id: int) -> bool:
        """Return whether this child counts against its hunt's share of the budget."""
        return False

    def _admit(self, trial_id: int) -> None:
        """Take in a good result that no hunt waits for."""
        self._population.admit([Prey.of(self._table, trial_id)])

    @abstractmethod
    def open(self, budget: int) -> None:
        """Begin more hunts."""

    @abstractmethod
    def begin_round(self, wanted: int) -> int:
        """Begin sampling designs outside any hunt, and return how many to commit to now."""

    @abstractmethod
    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        """End a hunt. `caught` says whether its last child qualified."""


@dataclass
class GenerationalSchedule(Schedule):
    """Runs all predators' hunts on the lattice as it was when the generation began.

    Nothing here depends on the order in which results arrive, so neither do the evaluations.
    """

    _first_id: int = 1
    _newcomers: list[int] = field(default_factory=list)

    @property
    def must_wait(self) -> bool:
        return bool(self._table.pending)

    def open(self, budget: int) -> None:
        self._mark()
        if self._newcomers:
            self._population.admit([Prey.of(self._table, trial_id) for trial_id in sorted(self._newcomers)])
            self._newcomers = []
        hunts = self._visit(self.predators, budget)
        # The last of the budget is shared out now, as first come, first served would depend on arrival.
        share, extra = divmod(self._table.budget(budget).room, len(hunts) or 1)
        for index, hunt in enumerate(hunts):
            lucky = (index + self._population.generation) % len(hunts) < extra
            hunt.allowance = min(hunt.allowance, share + lucky)
            if not hunt.allowance:
                del self.hunts[hunt.number]
        if not self.hunts:
            self._close(self._table.charged / budget)

    def begin_round(self, wanted: int) -> int:
        self._mark()
        return wanted

    def ready(self) -> Hunt | None:
        # All first children precede any retry, so that a hunt's tries leave no other hunt without a slot.
        ready = (hunt for hunt in self.hunts.values() if hunt.state == "ready")
        return min(ready, key=lambda hunt: len(hunt.children), default=None)

    def unplaced_prey(self) -> list[Prey]:
        caught = [hunt.children[-1] for hunt in self.hunts.values() if hunt.state == "caught"]
        return [Prey.of(self._table, trial_id) for trial_id in caught + sorted(self._newcomers)]

    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        return list(self.hunts.values())

    def id_for(self, position: int | None) -> int:
        table, positions = self._table, len(self.hunts) * self._settings.hunt_trials
        if position is None:
            return max(table.highest_id + 1, self._first_id + positions)
        # Each position has ids of its own, so none depends on arrival. A user's design may have the first.
        trial_id = self._first_id + position
        while trial_id in table.keys or trial_id in table.promised:
            trial_id += positions
        return trial_id

    def clear(self) -> None:
        super().clear()
        self._newcomers = []

    def snapshot(self) -> dict[str, Any]:
        mine = {"first_id": self._first_id, "newcomers": sorted(self._newcomers)}
        return super().snapshot() | mine

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._first_id = snapshot["first_id"]
        self._newcomers = list(snapshot["newcomers"])

    def _mark(self) -> None:
        self._first_id = self._table.highest_id + 1

    def _is_charged(self, trial_id: int) -> bool:
        # Hunts that share a new design each pay for it, since who proposed it is a matter of arrival.
        return trial_id >= self._first_id

    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        hunt.state = "caught" if caught else "missed"
        if all(other.state in ("missed", "caught") for other in self.hunts.values()):
            self._close(hunt.progress)

    def _admit(self, trial_id: int) -> None:
        self._newcomers.append(trial_id)

    def _close(self, progress: float) -> None:
        population = self._population
        catches = [(hunt, population.victim(hunt)) for hunt in self.hunts.values() if hunt.state == "caught"]
        replaced: set[int] = set()
        for hunt, victim in catches:
            child = Prey.of(self._table, hunt.children[-1])
            if victim in replaced:  # An earlier predator got there first, so the child is judged again.
                if not population.accepts(hunt, child):
                    continue
                victim = population.victim(hunt)
            population.put(victim, child)
            replaced.add(victim)
        self.hunts = {}
        population.end_generation(self.predators, progress)


@dataclass
class AsynchronousSchedule(Schedule):
    """Opens a hunt for any free slot, and compares a child with its locality when its result arrives."""

    _finished: int = 0

    def open(self, budget: int) -> None:
        if not self._visit(1, budget):
            self._count_finished(self._table.charged / budget)

    def begin_round(self, wanted: int) -> int:
        return wanted if self._population.populated else 1

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"finished": self._finished}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._finished = snapshot["finished"]

    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        if caught:
            self._population.put(self._population.victim(hunt), Prey.of(self._table, hunt.children[-1]))
        del self.hunts[hunt.number]
        self._count_finished(hunt.progress)

    def _count_finished(self, progress: float) -> None:
        self._finished += 1
        if self._finished >= self.predators:
            self._finished = 0
            self._population.end_generation(self.predators, progress)
