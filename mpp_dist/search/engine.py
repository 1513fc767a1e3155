"""The search as a state machine, which hands out steps, takes in evaluations, and can be replayed."""

import importlib
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Budget, Design, Evaluation, Trial, Value, trial_seed
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key
from mpp_dist.search.strategy import Proposal, Strategy, Transition, TrialTable
from mpp_dist.search_settings import SearchSettings

_STRATEGIES = {
    "guided": ("guided.strategy", "GuidedStrategy"),
    "paper": ("paper.strategy", "PaperStrategy"),
    "sample": ("sampling", "SampleStrategy"),
    "grid": ("sampling", "GridStrategy"),
}
"""Each method's module and class. A run imports only its own."""
_LEVEL_STRATEGY = ("guided.levels.strategy", "LevelStrategy")

_Identity = tuple[Value | None, ...]

BUDGET_SPENT = "the budget is spent"
SPACE_USED_UP = "the design space is used up"


@dataclass(frozen=True, slots=True)
class Step:
    """The record of one `ask`. If it has no trial, the state changed but there is nothing to simulate yet."""

    trial: Trial | None
    notes: Any

    @property
    def is_queued(self) -> bool:
        """Whether the trial is one of those that `Search.queue` was given."""
        return bool(self.notes) and self.notes[-1] == ["queued"]


class _QueuedTrial(NamedTuple):
    design: Design
    fidelity: str | None
    confirms: int | None
    first: bool


class Search:
    """One search, for a caller that keeps a journal. `Optimizer` is the same search without one.

    It keeps what all methods share: the trials, the budget and the designs that the user has asked for. A
    `Strategy` chooses the others. A step's notes are its transitions, so `replay` changes the state with the
    same code as `ask`. Evaluations that are passed in are kept without being copied.
    """

    def __init__(
        self,
        problem: Problem,
        settings: SearchSettings,
        *,
        budget: int,
        seed: int,
        valid: Callable[[Design], bool] | None = None,
    ) -> None:
        settings.check_problem(problem)
        self._table = TrialTable(problem, valid)
        self._space, self._seed = self._table.space, seed
        has_levels = settings.method == "guided" and problem.fidelities
        module, name = _LEVEL_STRATEGY if has_levels else _STRATEGIES[settings.method]
        strategy = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        self._strategy: Strategy = strategy(self._table, settings, budget, seed)
        self._requests: deque[Key] = deque()
        self._queued: deque[_QueuedTrial] = deque()
        self._promised: dict[_Identity, list[int]] = {}
        self._exhausted: str | None = None

    @property
    def count(self) -> int:
        """The number of trials proposed so far, pending ones included."""
        return self._table.count

    @property
    def budget(self) -> Budget:
        return self._table.budget(self._strategy.budget)

    @property
    def parallelism(self) -> int | None:
        """The most trials that can now run at once, or None if the schedule sets no limit."""
        limit = self._strategy.parallelism()
        return limit and max(limit, len(self._table.pending) + len(self._requests) + len(self._queued))

    @property
    def round_size(self) -> int | None:
        """What a `parallelism` that is not None settles at, once the start and the requests are over."""
        return self._strategy.round_size

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        if self._table.pending or self._next_request():
            return None
        if self._table.used_up and not (self._requests or self._queued):
            return SPACE_USED_UP
        if self.budget.room <= 0:
            return BUDGET_SPENT
        return self._exhausted

    @property
    def archive(self) -> list[Evaluation]:
        """The elites, sorted by their first cost. They are infeasible only while no design is feasible."""
        problem = self._table.problem
        ids = self._strategy.archive(done=self.done) if problem.objectives else []
        elites = (self._table.evaluations[each] for each in ids if self._table.succeeded(each))
        elites = (each for each in elites if problem.is_nominal(each.design))
        return sorted(elites, key=lambda e: problem.cost_vector(e.outputs))

    @property
    def model_error(self) -> Exception | None:
        """The latest error in this process for which a design was chosen without the method's model."""
        return self._strategy.model_error

    def ask(self, seconds: float | None = None) -> Step | None:
        """Return the next step, or None when a result must come first or the search is done.

        `seconds` is the CPU time that a proposal may take on average without idling a slot. It sets the
        models' effort under ``effort = "auto"``.
        """
        transitions: list[Transition] = []
        while True:
            try:
                proposal = self._propose(seconds)
            except Exception:
                if not transitions:
                    raise
                # The transitions so far must reach the journal, so the next call raises this error instead.
                proposal = None
            if proposal is None:
                return Step(None, transitions) if transitions else None
            trial_id = proposal.trial_id or self._strategy.next_id()
            transitions.append(proposal.transition)
            self._apply(proposal.transition)
            if proposal.key is not None:
                trial = self._trial(trial_id, proposal.key, proposal)
                self._add_trial(trial)
                return Step(trial, transitions)

    def replay(self, step: Step) -> None:
        """Change the state as the `ask` that gave `step` did."""
        for transition in step.notes or ():
            self._apply(transition)
        if step.trial is not None:
            self._add_trial(step.trial)

    def tell(self, evaluation: Evaluation) -> None:
        if evaluation.id not in self._table.pending:
            raise not_pending(evaluation.id, self._table.evaluations)
        self._table.record(evaluation)
        self._strategy.note_result(evaluation.id)

    def adopt(self, evaluations: Iterable[Evaluation]) -> None:
        """Start from finished evaluations, which cost no budget."""
        if self.count:
            raise RunError(
                "evaluations can be adopted only before the first trial; start a new run from them"
            )
        adopted = list(evaluations)
        self._check([each.design for each in adopted if self._table.problem.is_nominal(each.design)])
        ids = {evaluation.id for evaluation in adopted}
        if len(ids) < len(adopted) or not ids.isdisjoint(self._table.keys):
            raise StudyError("two adopted evaluations have the same id; give each its own")
        for evaluation in adopted:
            self._table.adopt(evaluation)
        self._requests = deque(key for key in self._requests if key not in self._table.ids)

    def request(self, designs: Iterable[Design], *, again: bool = False, first: bool = False) -> None:
        """Queue designs to go next. Known ones are skipped, and so are those that break an exact limit.

        With `again`, failed and screened ones are not skipped. With `first`, they go ahead of the queue.
        """
        designs = list(designs)
        self._check(designs)
        behind: Iterable[Key] = ()
        if first:
            behind, self._requests = self._requests, deque()
        table, queued = self._table, set(self._requests)
        for key in filter(table.keeps_limits, dict.fromkeys(map(self._space.key, designs))):
            known = table.ids.get(key)
            failed = known in table.evaluations and not table.succeeded(known)
            if key not in queued and (known is None or (again and failed)):
                self._requests.append(key)
        self._requests = deque(dict.fromkeys([*self._requests, *behind]))

    def queue(self, trials: Iterable[tuple[Design, str | None, int | None]], *, first: bool = False) -> None:
        """Queue trials that are simulated even if their designs are known, or lie beyond a bound.

        Each is a design, a level or None for the last, and the id that it confirms. They follow the requested
        designs. With `first`, they go ahead of those, and may use a rest of the budget that is less than one.
        """
        queued = [*self._queued, *(_QueuedTrial(*each, first) for each in trials)]
        self._queued = deque(sorted(queued, key=lambda each: not each.first))

    def promise(self, trials: Mapping[int, tuple[Design, str | None, int | None] | None]) -> None:
        """Keep these ids for the queued trials that receipts gave them to. One with None stays unused."""
        self._promised = {}
        for trial_id, trial in trials.items():
            self._table.promise(trial_id)
            self._promised.setdefault(self._identity(*trial) if trial else (), []).append(trial_id)

    def set_budget(self, budget: int) -> None:
        """Set the budget, and reopen a search that found nothing valid, as `valid` may have been mended."""
        if budget < self.budget.committed:
            raise StudyError(
                f"the budget can't be {budget:,}: {self.budget.committed:,} simulations are spent; raise it"
            )
        self._exhausted = None
        if budget != self._strategy.budget:
            self._strategy.set_budget(budget)

    def snapshot(self) -> dict[str, Any]:
        """Return the state as JSON. Its size does not grow with the run."""
        requests = [list(key) for key in self._requests]
        shared = {"budget": self._strategy.budget, "requests": requests, "dry": self._exhausted}
        shared |= {"queued": list(map(list, self._queued))} if self._queued else {}
        promised = [[list(key), each] for key in self._promised for each in self._unused_ids(key)]
        return shared | ({"promised": promised} if promised else {}) | self._strategy.snapshot()

    def restore(
        self, snapshot: dict[str, Any], trials: Sequence[Trial], evaluations: Sequence[Evaluation]
    ) -> None:
        """Restore `snapshot` in a fresh search, given all earlier trials and evaluations in order."""
        self._fill_table(trials, evaluations)
        self._requests, self._exhausted = deque(map(tuple, snapshot["requests"])), snapshot["dry"]
        self._queued = deque(_QueuedTrial(*each) for each in snapshot.get("queued", ()))
        for key, trial_id in snapshot.get("promised", ()):
            self._table.promise(trial_id)
            self._promised.setdefault(tuple(key), []).append(trial_id)
        self._strategy.set_budget(snapshot["budget"])
        self._strategy.restore(snapshot)

    def take_over(self, steps: Sequence[Step], evaluations: Sequence[Evaluation]) -> None:
        """Continue, in a fresh search, from the steps of one whose evaluations have since been revised."""
        self._fill_table([step.trial for step in steps if step.trial is not None], evaluations)
        self._strategy.take_over(each for step in steps for each in step.notes or ())

    def _fill_table(self, trials: Sequence[Trial], evaluations: Sequence[Evaluation]) -> None:
        table = self._table
        proposed = {trial.id for trial in trials}
        for evaluation in evaluations:
            if evaluation.id not in proposed:
                table.adopt(evaluation)
        for trial in trials:
            table.propose(trial)
        for evaluation in evaluations:
            if evaluation.id in proposed:
                table.record(evaluation)

    def _propose(self, seconds: float | None) -> Proposal | None:
        if request := self._next_request():
            return request
        if self.budget.room <= 0 or self._exhausted or self._table.used_up:
            return None
        return self._strategy.propose(seconds)

    def _next_request(self) -> Proposal | None:
        """Return what the user has asked for next, if the budget covers it."""
        problem, budget = self._table.problem, self.budget
        if self._queued and (self._queued[0].first or not self._requests):
            design, level, confirms, first = self._queued[0]
            reserved = budget.reserved + (problem.level_cost(level) if first else 1)
            if budget._replace(reserved=reserved).room < 0:
                return None
            inputs = {name: design[name] for name in problem.uncertain}
            trial_id = next(self._unused_ids(self._identity(design, level, confirms)), None)
            return Proposal(["queued"], self._space.key(design), trial_id, level, inputs, confirms)
        if not self._requests or budget.room <= 0:
            return None
        identity = self._identity(self._space.design(self._requests[0]), None, None)
        return Proposal(["request"], self._requests[0], next(self._unused_ids(identity), None))

    def _identity(self, design: Design, level: str | None, confirms: int | None) -> _Identity:
        """Return a key that is equal for trials that could take each other's place."""
        inputs = (design[name] for name in self._table.problem.uncertain)
        return (*self._space.key(design), *inputs, level, confirms)

    def _unused_ids(self, identity: _Identity) -> Iterator[int]:
        return (each for each in self._promised.get(identity, ()) if each not in self._table.keys)

    def _apply(self, transition: Transition) -> None:
        match transition:
            case ["request"] if self._requests:
                self._requests.popleft()
            case ["queued"] if self._queued:
                self._queued.popleft()
            case ["dry", reason]:
                self._exhausted = reason
        self._strategy.apply(transition)

    def _trial(self, trial_id: int, key: Key, proposal: Proposal) -> Trial:
        problem, design = self._table.problem, self._space.design(key) | (proposal.uncertain or {})
        seed = trial_seed(self._seed, trial_id) if problem.noise else None
        return Trial(trial_id, design, proposal.fidelity or problem.last_level, seed, proposal.confirms)

    def _add_trial(self, trial: Trial) -> None:
        self._table.propose(trial)
        self._strategy.note_trial()

    def _check(self, designs: Sequence[Design]) -> None:
        for design in designs:
            if fault := self._space.fault(design):
                raise StudyError(f"a start design is outside the problem: {fault}; correct or remove it")


def not_pending(trial_id: int, finished: Container[int]) -> StudyError:
    """Return the error for a result that is told for a trial that does not wait for one."""
    state = "has its result already" if trial_id in finished else "was never proposed"
    return StudyError(f"trial {trial_id} {state}; tell each trial that `ask` gives once, by its id")


def describe_model_error(error: Exception) -> str:
    return f"a design was chosen without it, so no result is wrong, but the front may be worse ({error!r})"
