"""The hunt loop, which both schedules share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey
from mpp_dist.search.lattice import Population
from mpp_dist.search.predators import Hunt, predator_weights, section_at
from mpp_dist.search.streams import StableStream
from mpp_dist.search.trials import TrialTable
from mpp_dist.search_settings import SearchSettings

Visible = tuple[Sequence[Evaluation], Sequence[Evaluation], Sequence[Key]]
"""What a guide may see: a `GuideInput`'s evaluations, own results and pending designs."""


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
        if not waiting and self._population.populated and self._table.succeeded(trial_id):
            self._admit(trial_id)

    def _check_child(self, hunt: Hunt) -> None:
        child = hunt.children[-1]
        hunt.allowance -= self._is_charged(child)
        if self._table.succeeded(child) and self._population.accepts(hunt, self._table.prey(child)):
            self._end(hunt, caught=True)
        elif hunt.allowance and len(hunt.children) < self._settings.hunt_trials:
            hunt.state = "ready"
        else:
            self._end(hunt, caught=False)

    def _visit(self, count: int, budget: int) -> list[Hunt]:
        """Move the next `count` predators, and open a hunt for each prey that they are to kill."""
        settings, spent = self._settings, self._table.spent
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
        """Return the hunts, this one among them, whose unguided children are bred together."""
        return [hunt]

    def id_for(self, position: int | None) -> int:
        """Return a new trial's id. `position` is its place among the children of `breeds_with`, if any."""
        return self._table.highest_id + 1

    def may_claim(self, hunt: Hunt, key: Key) -> bool:
        """Return whether a guide may give this new design to this hunt."""
        return True

    def visible_to(self, hunt: Hunt | None) -> Visible:
        """Return what a guide may see when it chooses for this hunt."""
        return self._table.arrived, [], list(self._table.pending.values())

    def _is_charged(self, trial_id: int) -> bool:
        """Return whether this child counts against its hunt's share of the budget."""
        return False

    def _admit(self, trial_id: int) -> None:
        """Take in a good result that no hunt waits for."""
        self._population.admit([self._table.prey(trial_id)])

    @abstractmethod
    def open(self, budget: int) -> None:
        """Begin more hunts."""

    @abstractmethod
    def begin_round(self, wanted: int) -> int:
        """Begin sampling designs outside any hunt, and return how many to commit to now."""

    @abstractmethod
    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        """End a hunt. `caught` says whether its last child qualified."""
