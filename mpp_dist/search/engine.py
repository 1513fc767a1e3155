"""The search as a state machine: steps out, evaluations in, and the same state from a replay."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Trial
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.hunts.breeding import Breeder, GuidedBreeder, PaperBreeder
from mpp_dist.search.hunts.schedule import SCHEDULES
from mpp_dist.search.lattice import Habitat
from mpp_dist.search.method import Method
from mpp_dist.search.paper import paper_method
from mpp_dist.search.sampling import Sampler
from mpp_dist.search.trials import Ledger
from mpp_dist.search_settings import SearchSettings

Move = list[Any]
"""One change of state, as JSON: see `Search._apply`."""

_Plan = tuple[Move, int, Key | None]
"""A move and, if it pays for a new design, that trial's id and design."""

_PATIENCE = 2
"""Generations that may breed nothing new before designs are sampled instead."""
_START_PATIENCE = 3
"""Where most simulations fail, hunting begins after this many times the start's size, with what there is."""

BUDGET_SPENT = "the budget is spent"
SPACE_USED_UP = "the design space is used up"
VALID_USED_UP = "the design space is used up: every valid design has been tried"
NOTHING_VALID = "no valid design was found; check `valid` and the variables' bounds"
NOTHING_NEW = "no new valid design was found"


@dataclass(frozen=True, slots=True)
class Step:
    """What one `ask` did. Without a trial, the state moved but there is nothing to simulate yet."""

    trial: Trial | None
    notes: Any


class Search:
    """One search, for a caller that keeps a journal. `Optimizer` is the same without one.

    `ask` plans moves, which takes breeding, and applies them, which doesn't. A step's notes are those moves,
    so `replay` changes the state by the very code that `ask` does. Evaluations that are passed in are kept,
    not copied.
    """

    def __init__(
        self,
        problem: Problem,
        settings: SearchSettings,
        *,
        budget: int,
        seed: int,
        valid: Callable[[Design], bool] | None = None,
        method: Method | None = None,
    ) -> None:
        """`method` takes the place of the one that the settings name, for ablations and tests."""
        settings.check_objectives(len(problem.objectives))
        self._space = space = Space(problem)
        self._method = method = method or _named_method(problem, settings, space)
        self._ledger = ledger = Ledger(problem, space, valid)
        self._habitat = habitat = Habitat(problem, settings, method, seed)
        self._schedule = SCHEDULES[settings.schedule](
            settings, habitat, ledger, len(problem.objectives), seed
        )
        self._sampler = Sampler(space, ledger, seed)
        paper = PaperBreeder(space, settings, habitat, ledger, self._schedule, seed)
        self._guided = GuidedBreeder(method.guide, paper) if method.guide else None
        self._breeder: Breeder = self._guided or paper

        self._budget = budget
        self._sizes = method.sizes(budget)
        self._requests: deque[Key] = deque()
        self._to_sample = 0
        self._cursor = 0
        self._dry: str | None = None

    @property
    def spent(self) -> int:
        """Trials proposed, pending ones included."""
        return self._ledger.spent

    @property
    def generation(self) -> int:
        """Generations completed."""
        return self._habitat.generation

    @property
    def predator_count(self) -> int:
        return self._schedule.predators if self._habitat.populated else self._sizes.predators

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        if self._ledger.pending:
            return None
        if self._ledger.used_up and not self._requests:
            return SPACE_USED_UP
        if self.spent >= self._budget:
            return BUDGET_SPENT
        return None if self._requests else self._dry

    @property
    def archive(self) -> list[Evaluation]:
        """The elites, best first objective first; infeasible only while nothing feasible is known."""
        habitat = self._habitat
        if not habitat.populated:
            elites = habitat.elite_with(self._ledger.all_prey())
        else:
            elites = habitat.elite_with(self._schedule.unsettled()) if self.done else habitat.archive
        return [self._ledger.evaluations[member.id] for member in sorted(elites, key=lambda m: m.costs)]

    @property
    def guide_failures(self) -> int:
        """How often the method's guide has raised in this process, so that a child was bred without it."""
        return self._guided.failures if self._guided else 0

    @property
    def guide_error(self) -> Exception | None:
        return self._guided.error if self._guided else None

    def ask(self) -> Step | None:
        """The next step, or None when a result must come first or the search is done."""
        moves: list[Move] = []
        while True:
            try:
                plan = self._plan()
            except Exception:
                if not moves:
                    raise
                # The moves so far must reach the journal. The next call meets the same error, with none made.
                plan = None
            if plan is None:
                return Step(None, moves) if moves else None
            move, trial_id, key = plan
            moves.append(move)
            self._apply(move)
            if key is not None:
                self._propose(trial_id, key)
                return Step(Trial(trial_id, self._space.design(key)), moves)

    def replay(self, step: Step) -> None:
        """Change the state as the `ask` that gave `step` did."""
        for move in step.notes or ():
            self._apply(move)
        if step.trial is not None:
            self._propose(step.trial.id, self._space.key(step.trial.design))

    def tell(self, evaluation: Evaluation) -> None:
        if evaluation.id not in self._ledger.pending:
            told = evaluation.id in self._ledger.evaluations
            state = "has its result already" if told else "was never proposed"
            raise StudyError(
                f"trial {evaluation.id!r} {state}; tell each trial that `ask` gives once, by its id"
            )
        self._ledger.record(evaluation)
        self._schedule.hear(evaluation.id)

    def adopt(self, evaluations: Iterable[Evaluation]) -> None:
        """Start from finished evaluations, free of budget. The best become the first prey."""
        if self.spent or self._habitat.populated:
            raise RunError(
                "evaluations can be adopted only before the first trial; start a new run from them"
            )
        adopted = list(evaluations)
        self._check([evaluation.design for evaluation in adopted])
        ids = {evaluation.id for evaluation in adopted}
        if len(ids) < len(adopted) or not ids.isdisjoint(self._ledger.keys):
            raise StudyError("two adopted evaluations have the same id; give each its own")
        for evaluation in adopted:
            self._ledger.adopt(evaluation)
        self._requests = deque(key for key in self._requests if key not in self._ledger.ids)

    def request(self, designs: Iterable[Design], *, again: bool = False) -> None:
        """Simulate these before anything else. Known designs are skipped, except failed ones with `again`."""
        designs = list(designs)
        self._check(designs)
        ledger, queued = self._ledger, set(self._requests)
        for key in dict.fromkeys(map(self._space.key, designs)):
            known = ledger.ids.get(key)
            failed = known in ledger.evaluations and not ledger.succeeded(known)
            if key not in queued and (known is None or (again and failed)):
                self._requests.append(key)

    def set_budget(self, budget: int) -> None:
        """Even the same budget reopens a search that found nothing valid: `valid` may have been mended."""
        if budget < self.spent:
            raise StudyError(
                f"the budget can't be {budget:,}: {self.spent:,} simulations are spent; raise it"
            )
        self._dry = None
        if budget == self._budget:
            return
        self._budget, self._sizes = budget, self._method.sizes(budget)
        if not self._habitat.populated:
            self._to_sample = 0
        elif self._sizes.prey > len(self._habitat.lattice.prey):
            self._habitat.clear()
            self._schedule.clear()
            self._to_sample = 0

    def snapshot(self) -> dict[str, Any]:
        """The state as JSON, naming evaluations by id. Its size does not grow with the run."""
        return {
            "budget": self._budget,
            "requests": [list(key) for key in self._requests],
            "to_sample": self._to_sample,
            "cursor": self._cursor,
            "dry": self._dry,
            "habitat": self._habitat.snapshot(),
            "schedule": self._schedule.snapshot(),
        }

    def restore(
        self, snapshot: dict[str, Any], trials: Sequence[Trial], evaluations: Sequence[Evaluation]
    ) -> None:
        """On a fresh search: take up `snapshot`, given all trials and evaluations up to it, in order."""
        ledger, key = self._ledger, self._space.key
        proposed = {trial.id for trial in trials}
        for evaluation in evaluations:
            if evaluation.id not in proposed:
                ledger.adopt(evaluation)
        for trial in trials:
            ledger.propose(trial.id, key(trial.design))
        for evaluation in evaluations:
            if evaluation.id in proposed:
                ledger.record(evaluation)
        self._budget = snapshot["budget"]
        self._sizes = self._method.sizes(self._budget)
        self._requests = deque(map(tuple, snapshot["requests"]))
        self._to_sample, self._cursor, self._dry = snapshot["to_sample"], snapshot["cursor"], snapshot["dry"]
        self._habitat.restore(snapshot["habitat"], ledger.prey)
        self._schedule.restore(snapshot["schedule"])

    def _plan(self) -> _Plan | None:
        ledger, schedule = self._ledger, self._schedule
        if ledger.spent >= self._budget:
            return None
        if self._requests:
            return ["request"], schedule.id_for(None), self._requests[0]
        if self._dry or ledger.used_up:
            return None
        if self._to_sample:
            return self._plan_sample(self._breeder.further_start(ledger.spent / self._budget))
        if not self._habitat.populated:
            return self._plan_start()
        if (hunt := schedule.ready()) is not None:
            if (child := self._breeder.child(hunt)) is None:
                return [hunt.number, None], 0, None
            key, position = child
            if (known := ledger.ids.get(key)) is not None:
                return [hunt.number, known], 0, None
            trial_id = schedule.id_for(position)
            return [hunt.number, trial_id], trial_id, key
        if schedule.must_wait:
            return None
        if schedule.fruitless >= _PATIENCE * schedule.predators:
            return ["round", schedule.predators], 0, None
        return ["open"], 0, None

    def _plan_start(self) -> _Plan | None:
        ledger, wanted = self._ledger, self._sizes.start
        if ledger.good_adopted + ledger.spent < wanted:
            return self._plan_sample(None)
        if self._schedule.must_wait:
            return None
        finished = ledger.spent - len(ledger.pending)
        overdue = ledger.good >= 2 and finished >= min(_START_PATIENCE * wanted, self._budget / 2)
        if ledger.good >= wanted or overdue:
            return ["populate"], 0, None
        return ["round", wanted - ledger.good], 0, None

    def _plan_sample(self, key: Key | None) -> _Plan:
        cursor = self._cursor
        if key is None:
            key, cursor = self._sampler.find(cursor)
        if key is not None:
            return ["sample", cursor], self._schedule.id_for(None), key
        if not self._ledger.ids:
            return ["dry", NOTHING_VALID], 0, None
        return ["dry", VALID_USED_UP if self._sampler.saw_everything else NOTHING_NEW], 0, None

    def _apply(self, move: Move) -> None:
        """Make a move. One that doesn't fit, from a release that searched otherwise, changes nothing."""
        ledger, schedule, habitat = self._ledger, self._schedule, self._habitat
        match move:
            case [int(number), child]:
                hunt = schedule.hunts.get(number)
                if hunt is not None and hunt.state == "ready":
                    schedule.follow(hunt, child)
            case ["open"] if habitat.populated:
                schedule.open(self._budget)
            case ["sample", cursor]:
                self._cursor, self._to_sample = cursor, max(0, self._to_sample - 1)
            case ["round", wanted]:
                self._to_sample = schedule.begin_round(wanted)
            case ["populate"] if ledger.good and not habitat.populated:
                habitat.populate(ledger.all_prey(), self._sizes)
                schedule.predators = self._sizes.predators
            case ["request"] if self._requests:
                self._requests.popleft()
            case ["dry", reason]:
                self._dry, self._to_sample = reason, 0

    def _propose(self, trial_id: int, key: Key) -> None:
        self._ledger.propose(trial_id, key)
        self._schedule.fruitless = 0

    def _check(self, designs: Sequence[Design]) -> None:
        for design in designs:
            if fault := self._space.fault(design):
                raise StudyError(f"a start design is outside the problem: {fault}; correct or remove it")


def _named_method(problem: Problem, settings: SearchSettings, space: Space) -> Method:
    if settings.method == "paper":
        return paper_method(problem, settings)
    from mpp_dist.search.guided import (
        guided_method,
    )  # Its model's imports are of no use to the paper's method.

    return guided_method(problem, settings, space)
