"""The paper's schedule, in which all predators hunt at once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey
from mpp_dist.search.hunts.schedule import Schedule, Visible
from mpp_dist.search.predators import Hunt


@dataclass
class GenerationalSchedule(Schedule):
    """Runs all predators' hunts on the lattice as it was when the generation began.

    Nothing here depends on the order in which results arrive, so neither do the evaluations.
    """

    _first_id: int = 1
    _seen: int = 0
    _newcomers: list[int] = field(default_factory=list)
    _history: list[Evaluation] = field(default_factory=list)

    @property
    def must_wait(self) -> bool:
        return bool(self._table.pending)

    def open(self, budget: int) -> None:
        self._mark()
        if self._newcomers:
            self._population.admit([self._table.prey(trial_id) for trial_id in sorted(self._newcomers)])
            self._newcomers = []
        hunts = self._visit(self.predators, budget)
        # The last of the budget is shared out now, as first come, first served would depend on arrival.
        share, extra = divmod(budget - self._table.spent, len(hunts) or 1)
        for index, hunt in enumerate(hunts):
            lucky = (index + self._population.generation) % len(hunts) < extra
            hunt.allowance = min(hunt.allowance, share + lucky)
            if not hunt.allowance:
                del self.hunts[hunt.number]
        if not self.hunts:
            self._close(self._table.spent / budget)

    def begin_round(self, wanted: int) -> int:
        self._mark()
        return wanted

    def ready(self) -> Hunt | None:
        # All first children precede any retry, in predator order, which `may_claim` and `visible_to` need.
        ready = (hunt for hunt in self.hunts.values() if hunt.state == "ready")
        return min(ready, key=lambda hunt: len(hunt.children), default=None)

    def unplaced_prey(self) -> list[Prey]:
        caught = [hunt.children[-1] for hunt in self.hunts.values() if hunt.state == "caught"]
        return [self._table.prey(trial_id) for trial_id in caught + sorted(self._newcomers)]

    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        return list(self.hunts.values())

    def id_for(self, position: int | None) -> int:
        # Each position has an id set aside. That id is in use only if numpy's draws changed across a resume.
        if position is not None and self._first_id + position not in self._table.keys:
            return self._first_id + position
        return max(self._table.highest_id + 1, self._first_id + len(self.hunts) * self._settings.hunt_trials)

    def may_claim(self, hunt: Hunt, key: Key) -> bool:
        if not hunt.children:
            return True
        # Retries can't see each other, so in each generation a hash gives every design to exactly one hunt.
        digest = hashlib.blake2b(repr((self._visits, key)).encode(), digest_size=4).digest()
        return list(self.hunts)[int.from_bytes(digest) % len(self.hunts)] == hunt.number

    def visible_to(self, hunt: Hunt | None) -> Visible:
        table = self._table
        self._history += sorted(table.arrived[len(self._history) : self._seen], key=attrgetter("id"))
        if hunt is None:
            sampled = map(table.keys.get, range(self._first_id, table.highest_id + 1))
            return self._history, [], [key for key in sampled if key is not None]
        firsts = [table.keys[h.children[0]] for h in self.hunts.values() if h.children and h is not hunt]
        return self._history, [table.evaluations[child] for child in hunt.children], firsts

    def clear(self) -> None:
        super().clear()
        self._newcomers = []

    def snapshot(self) -> dict[str, Any]:
        mine = {"first_id": self._first_id, "seen": self._seen, "newcomers": sorted(self._newcomers)}
        return super().snapshot() | mine

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._first_id, self._seen = snapshot["first_id"], snapshot["seen"]
        self._newcomers = list(snapshot["newcomers"])

    def _mark(self) -> None:
        self._first_id, self._seen = self._table.highest_id + 1, len(self._table.arrived)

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
            child = self._table.prey(hunt.children[-1])
            if victim in replaced:  # An earlier predator got there first, so the child is judged again.
                if not population.accepts(hunt, child):
                    continue
                victim = population.victim(hunt)
            population.put(victim, child)
            replaced.add(victim)
        self.hunts = {}
        population.end_generation(self.predators, progress)
