"""The hunt loop, and the two schedules that decide when hunts begin and when their catches count."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey, Vector
from mpp_dist.search.lattice import Habitat
from mpp_dist.search.predators import Hunt, predator_weights, section_at
from mpp_dist.search.streams import StableStream
from mpp_dist.search.trials import Ledger
from mpp_dist.search_settings import SearchSettings

Sight = tuple[Sequence[Evaluation], Sequence[Evaluation], Sequence[Key]]
"""What a guide may see: a `Situation`'s evaluations, own results and pending designs."""


class Schedule(ABC):
    """The open hunts. Nothing here breeds, so a replay runs exactly this code.

    `fruitless` counts the predators' visits since a design was last proposed.
    """

    def __init__(
        self, settings: SearchSettings, habitat: Habitat, ledger: Ledger, objectives: int, seed: int
    ):
        self.hunts: dict[int, Hunt] = {}
        self.predators = 0
        self.fruitless = 0
        self._opened = 0
        self._visits = 0
        self._settings = settings
        self._habitat = habitat
        self._ledger = ledger
        self._objectives = objectives
        self._seed = seed

    def follow(self, hunt: Hunt, child: int | None) -> None:
        """Give a hunt its next child, by trial id; None if it could breed none."""
        if child is None:
            self._end(hunt, caught=False)
            return
        hunt.children.append(child)
        hunt.state = "waiting"
        if child in self._ledger.evaluations:
            self._judge(hunt)

    def hear(self, trial_id: int) -> None:
        """Pass a result to every hunt that waits for it."""
        waiting = [h for h in self.hunts.values() if h.state == "waiting" and h.children[-1] == trial_id]
        for hunt in waiting:
            self._judge(hunt)
        if not waiting and self._habitat.populated and self._ledger.succeeded(trial_id):
            self._admit(trial_id)

    def _judge(self, hunt: Hunt) -> None:
        child = hunt.children[-1]
        hunt.funds -= self._is_charged(child)
        if self._ledger.succeeded(child) and self._habitat.accepts(hunt, self._ledger.prey(child)):
            self._end(hunt, caught=True)
        elif hunt.funds and len(hunt.children) < self._settings.hunt_trials:
            hunt.state = "ready"
        else:
            self._end(hunt, caught=False)

    def _visit(self, count: int, budget: int) -> list[Hunt]:
        """Move the next `count` predators, and open a hunt for each prey that they are to kill."""
        settings, spent = self._settings, self._ledger.spent
        section = section_at(spent, budget, settings.sections)
        weights = predator_weights(self.predators, self._objectives, self._seed, section, settings.sections)
        # Eq. 12 spares localities full of elites, and would spare them all for ever once the prey have
        # converged.
        controlled = settings.controlled_killing and self.fruitless < self.predators
        hunts = []
        for cell in self._habitat.lattice.relocate(count, StableStream(self._seed, "relocate", self._visits)):
            mine: Vector = weights[self._visits % self.predators]
            for rank in range(self._habitat.controlled_kills(cell) if controlled else 1):
                hunts.append(Hunt(self._opened, cell, mine, rank, spent / budget, settings.hunt_trials))
                self._opened += 1
            self._visits += 1
        self.fruitless += count
        self.hunts.update((hunt.number, hunt) for hunt in hunts)
        return hunts

    def clear(self) -> None:
        """Forget the open hunts, as the lattice is about to be filled anew."""
        self.hunts = {}
        self.fruitless = 0

    def snapshot(self) -> dict[str, Any]:
        return {
            "hunts": [hunt.snapshot() for hunt in self.hunts.values()],
            "predators": self.predators,
            "fruitless": self.fruitless,
            "opened": self._opened,
            "visits": self._visits,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.hunts = {hunt.number: hunt for hunt in map(Hunt.restore, snapshot["hunts"])}
        self.predators, self.fruitless = snapshot["predators"], snapshot["fruitless"]
        self._opened, self._visits = snapshot["opened"], snapshot["visits"]

    @property
    @abstractmethod
    def must_wait(self) -> bool:
        """Whether results are due before new hunts, or a round of sampling, may begin."""

    @abstractmethod
    def open(self, budget: int) -> None:
        """Begin more hunts."""

    @abstractmethod
    def begin_round(self, wanted: int) -> int:
        """Begin sampling designs outside any hunt, and say how many to commit to now."""

    @abstractmethod
    def ready(self) -> Hunt | None:
        """The hunt that breeds next."""

    @abstractmethod
    def unsettled(self) -> list[Prey]:
        """Prey that have not reached the lattice yet."""

    @abstractmethod
    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        """The hunts, this one among them, whose unguided children are bred together."""

    @abstractmethod
    def id_for(self, position: int | None) -> int:
        """The id of a new trial, from its position among the children of `breeds_with`, if it has one."""

    @abstractmethod
    def may_claim(self, hunt: Hunt, key: Key) -> bool:
        """Whether a guide may give this hunt this new design."""

    @abstractmethod
    def sight(self, hunt: Hunt | None) -> Sight: ...

    @abstractmethod
    def _is_charged(self, trial_id: int) -> bool:
        """Whether this child counts against its hunt's funds."""

    @abstractmethod
    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        """End a hunt; `caught` if its last child qualified."""

    @abstractmethod
    def _admit(self, trial_id: int) -> None:
        """Take in a good result that no hunt waits for."""


class Generational(Schedule):
    """The paper's: all predators hunt at once, on the lattice as it was when the generation began.

    Nothing here depends on the order in which results arrive, so neither do the evaluations.
    """

    def __init__(
        self, settings: SearchSettings, habitat: Habitat, ledger: Ledger, objectives: int, seed: int
    ):
        super().__init__(settings, habitat, ledger, objectives, seed)
        self._first_id = 1
        self._seen = 0
        self._newcomers: list[int] = []
        self._history: list[Evaluation] = []

    @property
    def must_wait(self) -> bool:
        return bool(self._ledger.pending)

    def open(self, budget: int) -> None:
        self._mark()
        if self._newcomers:
            self._habitat.admit([self._ledger.prey(trial_id) for trial_id in sorted(self._newcomers)])
            self._newcomers = []
        hunts = self._visit(self.predators, budget)
        # The last of the budget is shared out now, as first come, first served would depend on arrival.
        share, extra = divmod(budget - self._ledger.spent, len(hunts) or 1)
        for index, hunt in enumerate(hunts):
            lucky = (index + self._habitat.generation) % len(hunts) < extra
            hunt.funds = min(hunt.funds, share + lucky)
            if not hunt.funds:
                del self.hunts[hunt.number]
        if not self.hunts:
            self._close(self._ledger.spent / budget)

    def begin_round(self, wanted: int) -> int:
        self._mark()
        return wanted

    def ready(self) -> Hunt | None:
        # All first children precede any retry, in predator order: `sight` and `may_claim` rely on it.
        first = None
        for hunt in self.hunts.values():
            if hunt.state == "ready" and (first is None or len(hunt.children) < len(first.children)):
                first = hunt
        return first

    def unsettled(self) -> list[Prey]:
        caught = [hunt.children[-1] for hunt in self.hunts.values() if hunt.state == "caught"]
        return [self._ledger.prey(trial_id) for trial_id in caught + sorted(self._newcomers)]

    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        return list(self.hunts.values())

    def id_for(self, position: int | None) -> int:
        # Each (trial, predator) has its id set aside. It is taken only after a resume on which numpy draws
        # otherwise.
        if position is not None and self._first_id + position not in self._ledger.keys:
            return self._first_id + position
        return max(self._ledger.highest_id + 1, self._first_id + len(self.hunts) * self._settings.hunt_trials)

    def may_claim(self, hunt: Hunt, key: Key) -> bool:
        if not hunt.children:
            return True
        # Retries can't see each other, so a hash gives every design to one hunt, and to another next
        # generation.
        digest = hashlib.blake2b(repr((self._visits, key)).encode(), digest_size=4).digest()
        return list(self.hunts)[int.from_bytes(digest) % len(self.hunts)] == hunt.number

    def sight(self, hunt: Hunt | None) -> Sight:
        ledger = self._ledger
        self._history += sorted(ledger.arrived[len(self._history) : self._seen], key=attrgetter("id"))
        if hunt is None:
            sampled = range(self._first_id, ledger.highest_id + 1)
            return (
                self._history,
                [],
                [ledger.keys[trial_id] for trial_id in sampled if trial_id in ledger.keys],
            )
        firsts = [ledger.keys[h.children[0]] for h in self.hunts.values() if h.children and h is not hunt]
        return self._history, [ledger.evaluations[child] for child in hunt.children], firsts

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
        self._first_id, self._seen = self._ledger.highest_id + 1, len(self._ledger.arrived)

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
        habitat = self._habitat
        catches = [(hunt, habitat.victim(hunt)) for hunt in self.hunts.values() if hunt.state == "caught"]
        replaced: set[int] = set()
        for hunt, victim in catches:
            child = self._ledger.prey(hunt.children[-1])
            if victim in replaced:  # An earlier predator got there first, so the child is judged again.
                if not habitat.accepts(hunt, child):
                    continue
                victim = habitat.victim(hunt)
            habitat.put(victim, child)
            replaced.add(victim)
        self.hunts = {}
        habitat.end_generation(self.predators, progress)


class Asynchronous(Schedule):
    """No barrier: a free slot opens a hunt, and a child is judged against its locality as it then stands."""

    def __init__(
        self, settings: SearchSettings, habitat: Habitat, ledger: Ledger, objectives: int, seed: int
    ):
        super().__init__(settings, habitat, ledger, objectives, seed)
        self._finished = 0

    @property
    def must_wait(self) -> bool:
        return False

    def open(self, budget: int) -> None:
        if not self._visit(1, budget):
            self._count_finished(self._ledger.spent / budget)

    def begin_round(self, wanted: int) -> int:
        return wanted if self._habitat.populated else 1

    def ready(self) -> Hunt | None:
        return next((hunt for hunt in self.hunts.values() if hunt.state == "ready"), None)

    def unsettled(self) -> list[Prey]:
        return []

    def breeds_with(self, hunt: Hunt) -> Sequence[Hunt]:
        return [hunt]

    def id_for(self, position: int | None) -> int:
        return self._ledger.highest_id + 1

    def may_claim(self, hunt: Hunt, key: Key) -> bool:
        return True

    def sight(self, hunt: Hunt | None) -> Sight:
        return self._ledger.arrived, [], list(self._ledger.pending.values())

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"finished": self._finished}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._finished = snapshot["finished"]

    def _is_charged(self, trial_id: int) -> bool:
        return False

    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        if caught:
            self._habitat.put(self._habitat.victim(hunt), self._ledger.prey(hunt.children[-1]))
        del self.hunts[hunt.number]
        self._count_finished(hunt.progress)

    def _admit(self, trial_id: int) -> None:
        self._habitat.admit([self._ledger.prey(trial_id)])

    def _count_finished(self, progress: float) -> None:
        self._finished += 1
        if self._finished >= self.predators:
            self._finished = 0
            self._habitat.end_generation(self.predators, progress)


SCHEDULES: dict[str, type[Generational | Asynchronous]] = {
    "generational": Generational,
    "async": Asynchronous,
}
