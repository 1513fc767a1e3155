"""The search as a state machine, which hands out steps, takes in evaluations, and can be replayed."""

from collections import deque
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Trial
from mpp_dist.problem import Problem
from mpp_dist.problem.grid import Grid
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.guided import guided_method
from mpp_dist.search.hunts.asynchronous import AsynchronousSchedule
from mpp_dist.search.hunts.breeding import GuidedBreeder, PaperBreeder
from mpp_dist.search.hunts.generational import GenerationalSchedule
from mpp_dist.search.lattice import Population
from mpp_dist.search.method import Method, paper_method, survey_method
from mpp_dist.search.sampling import GridSampler, Sampler
from mpp_dist.search.trials import TrialTable
from mpp_dist.search_settings import SearchSettings

Transition = list[Any]
"""One change of the search's state, as JSON. `Search._apply` lists the kinds."""

_Plan = tuple[Transition, int, Key | None]
"""A transition and, if it pays for a new design, that trial's id and design."""

_METHODS = {"guided": guided_method, "paper": paper_method, "sample": survey_method, "grid": survey_method}
_SCHEDULES = {"async": AsynchronousSchedule, "generational": GenerationalSchedule}

_PATIENCE = 2
"""After this many generations that breed nothing new, designs are sampled instead."""
_START_PATIENCE = 3
"""If most simulations fail, hunts begin with fewer prey once this many times the start's size is spent."""

BUDGET_SPENT = "the budget is spent"
SPACE_USED_UP = "the design space is used up"
VALID_USED_UP = "the design space is used up: every valid design has been tried"
GRID_COMPLETE = "the grid is complete"
NOTHING_VALID = "no valid design was found; check `valid` and the variables' bounds"
NOTHING_NEW = "no new valid design was found"


@dataclass(frozen=True, slots=True)
class Step:
    """The record of one `ask`. If it has no trial, the state changed but there is nothing to simulate yet."""

    trial: Trial | None
    notes: Any


class Search:
    """One search, for a caller that keeps a journal. `Optimizer` is the same search without one.

    `ask` plans transitions, which needs breeding, and then applies them, which doesn't. A step's notes are
    those transitions, so `replay` changes the state with the same code as `ask`. Evaluations that are passed
    in are kept without being copied.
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
        self._method = method = method or _METHODS[settings.method](problem, settings)
        self._table = table = TrialTable(problem, space, valid)
        self._population = population = Population(problem.flat, settings, method, seed)
        schedule = _SCHEDULES[settings.schedule]
        self._schedule = schedule(settings, population, table, len(problem.objectives), seed)
        projection, self._is_survey = Projection(problem), settings.is_survey
        self._sampler: Sampler | GridSampler = Sampler(space, table, projection, seed)
        if settings.levels is not None:
            self._sampler = GridSampler(Grid(problem, settings.levels), table)
        paper = PaperBreeder(space, settings, population, table, self._schedule, projection, seed)
        self._guided = GuidedBreeder(method.guide, paper) if method.guide else None
        self._breeder = self._guided or paper
        self._paced = settings.schedule == "async"
        self._has_objectives = bool(problem.objectives)

        self._budget = budget
        self._sizes = method.sizes(budget)
        self._requests: deque[Key] = deque()
        self._to_sample = 0
        self._cursor = 0
        self._exhausted: str | None = None

    @property
    def spent(self) -> int:
        """The number of trials proposed so far, pending ones included."""
        return self._table.spent

    @property
    def generation(self) -> int:
        """The number of generations completed."""
        return self._population.generation

    @property
    def predator_count(self) -> int:
        return self._schedule.predators if self._population.populated else self._sizes.predators

    @property
    def parallelism(self) -> int | None:
        """The most trials that can now run at once, or None if the schedule sets no limit."""
        if self._paced:
            return None
        table = self._table
        start = 0 if self._population.populated else self._sizes.start - table.good_adopted - table.spent
        waiting = max(len(self._requests) + self._to_sample, start)
        return max(self.predator_count, len(table.pending) + waiting)

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        if self._table.pending:
            return None
        if self._table.used_up and not self._requests:
            return SPACE_USED_UP
        if self.spent >= self._budget:
            return BUDGET_SPENT
        return None if self._requests else self._exhausted

    @property
    def archive(self) -> list[Evaluation]:
        """The elites, sorted by their first cost. They are infeasible only while no design is feasible."""
        population, elites = self._population, self._population.archive
        if not self._has_objectives:
            return []
        if not population.populated:
            elites = population.elite_with(self._table.all_prey())
        elif self.done:
            elites = population.elite_with(self._schedule.unplaced_prey())
        return [self._table.evaluations[member.id] for member in sorted(elites, key=lambda m: m.costs)]

    @property
    def guide_failures(self) -> int:
        """How often the method's guide has raised in this process, so that a child was bred without it."""
        return self._guided.failures if self._guided else 0

    @property
    def guide_error(self) -> Exception | None:
        return self._guided.error if self._guided else None

    def ask(self, seconds: float | None = None) -> Step | None:
        """Return the next step, or None when a result must come first or the search is done.

        `seconds` is the CPU time that a proposal may take on average without idling a slot. It sets the
        guide's effort under ``effort = "auto"``. `generational` ignores it, as its results must not depend
        on the pace of the simulations.
        """
        if self._guided and self._paced:
            self._guided.seconds = seconds
        transitions: list[Transition] = []
        while True:
            try:
                plan = self._plan()
            except Exception:
                if not transitions:
                    raise
                # The transitions so far must reach the journal, so the next call raises this error instead.
                plan = None
            if plan is None:
                return Step(None, transitions) if transitions else None
            transition, trial_id, key = plan
            transitions.append(transition)
            self._apply(transition)
            if key is not None:
                self._propose(trial_id, key)
                return Step(Trial(trial_id, self._space.design(key)), transitions)

    def replay(self, step: Step) -> None:
        """Change the state as the `ask` that gave `step` did."""
        for transition in step.notes or ():
            self._apply(transition)
        if step.trial is not None:
            self._propose(step.trial.id, self._space.key(step.trial.design))

    def tell(self, evaluation: Evaluation) -> None:
        if evaluation.id not in self._table.pending:
            raise not_pending(evaluation.id, self._table.evaluations)
        self._table.record(evaluation)
        self._schedule.receive(evaluation.id)

    def adopt(self, evaluations: Iterable[Evaluation]) -> None:
        """Start from finished evaluations, which cost no budget. The best become the first prey."""
        if self.spent or self._population.populated:
            raise RunError(
                "evaluations can be adopted only before the first trial; start a new run from them"
            )
        adopted = list(evaluations)
        self._check([evaluation.design for evaluation in adopted])
        ids = {evaluation.id for evaluation in adopted}
        if len(ids) < len(adopted) or not ids.isdisjoint(self._table.keys):
            raise StudyError("two adopted evaluations have the same id; give each its own")
        for evaluation in adopted:
            self._table.adopt(evaluation)
        self._requests = deque(key for key in self._requests if key not in self._table.ids)

    def request(self, designs: Iterable[Design], *, again: bool = False, first: bool = False) -> None:
        """Queue designs to go next. Known ones are skipped, except for failed ones if `again` is set.

        So are those that break an exact limit. With `first`, they go ahead of those that are queued.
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

    def set_budget(self, budget: int) -> None:
        """Set the budget, and reopen a search that found nothing valid, as `valid` may have been mended."""
        if budget < self.spent:
            raise StudyError(
                f"the budget can't be {budget:,}: {self.spent:,} simulations are spent; raise it"
            )
        self._exhausted = None
        if budget == self._budget:
            return
        self._budget, self._sizes = budget, self._method.sizes(budget)
        if 0 < len(self._population.lattice.prey) < self._sizes.prey:
            self._population.clear()
            self._schedule.clear()
        if not self._population.populated:
            self._to_sample = 0

    def snapshot(self) -> dict[str, Any]:
        """Return the state as JSON. It names evaluations by id, so its size does not grow with the run."""
        return {
            "budget": self._budget,
            "requests": [list(key) for key in self._requests],
            "to_sample": self._to_sample,
            "cursor": self._cursor,
            "dry": self._exhausted,
            "habitat": self._population.snapshot(),
            "schedule": self._schedule.snapshot(),
        }

    def restore(
        self, snapshot: dict[str, Any], trials: Sequence[Trial], evaluations: Sequence[Evaluation]
    ) -> None:
        """Restore `snapshot` in a fresh search, given all earlier trials and evaluations in order."""
        self._fill_table(trials, evaluations)
        self._budget, self._sizes = snapshot["budget"], self._method.sizes(snapshot["budget"])
        self._requests = deque(map(tuple, snapshot["requests"]))
        self._to_sample, self._cursor = snapshot["to_sample"], snapshot["cursor"]
        self._exhausted = snapshot["dry"]
        self._population.restore(snapshot["habitat"], self._table.prey)
        self._schedule.restore(snapshot["schedule"])

    def take_over(self, steps: Sequence[Step], evaluations: Sequence[Evaluation]) -> None:
        """Continue, in a fresh search, from the steps of one whose evaluations have since been revised.

        Its hunts rested on values that no longer hold, so only its trials and its place among the samples are
        kept. The lattice is then filled anew from all results.
        """
        self._fill_table([step.trial for step in steps if step.trial is not None], evaluations)
        samples = (each for step in steps for each in step.notes or () if each[0] == "sample")
        # Wider bounds or eased limits put new points all through a grid, so it is gone through again.
        if isinstance(self._sampler, Sampler):
            self._cursor = max((cursor for _, cursor in samples), default=0)

    def _fill_table(self, trials: Sequence[Trial], evaluations: Sequence[Evaluation]) -> None:
        table, key = self._table, self._space.key
        proposed = {trial.id for trial in trials}
        for evaluation in evaluations:
            if evaluation.id not in proposed:
                table.adopt(evaluation)
        for trial in trials:
            table.propose(trial.id, key(trial.design))
        for evaluation in evaluations:
            if evaluation.id in proposed:
                table.record(evaluation)

    def _plan(self) -> _Plan | None:
        table, schedule = self._table, self._schedule
        if table.spent >= self._budget:
            return None
        if self._requests:
            return ["request"], schedule.id_for(None), self._requests[0]
        if self._exhausted or table.used_up:
            return None
        if self._to_sample or self._is_survey:
            return self._plan_sample(self._guided.extra_design() if self._guided else None)
        if not self._population.populated:
            return self._plan_start()
        if (hunt := schedule.ready()) is not None:
            if (child := self._breeder.child(hunt)) is None:
                return [hunt.number, None], 0, None
            key, position = child
            if (known := table.ids.get(key)) is not None:
                return [hunt.number, known], 0, None
            trial_id = schedule.id_for(position)
            return [hunt.number, trial_id], trial_id, key
        if schedule.must_wait:
            return None
        if schedule.idle_visits >= _PATIENCE * schedule.predators:
            return ["round", schedule.predators], 0, None
        return ["open"], 0, None

    def _plan_start(self) -> _Plan | None:
        table, wanted = self._table, self._sizes.start
        if table.good_adopted + table.spent < wanted:
            return self._plan_sample(None)
        if self._schedule.must_wait:
            return None
        finished = table.spent - len(table.pending)
        overdue = table.good >= 2 and finished >= min(_START_PATIENCE * wanted, self._budget / 2)
        if table.good >= wanted or overdue:
            return ["populate"], 0, None
        return ["round", wanted - table.good], 0, None

    def _plan_sample(self, key: Key | None) -> _Plan:
        cursor = self._cursor
        if key is None:
            key, cursor = self._sampler.find(cursor)
        if key is not None:
            return ["sample", cursor], self._schedule.id_for(None), key
        if not self._table.ids:
            return ["dry", NOTHING_VALID], 0, None
        if isinstance(self._sampler, GridSampler):
            return ["dry", GRID_COMPLETE], 0, None
        return ["dry", VALID_USED_UP if self._sampler.saw_everything else NOTHING_NEW], 0, None

    def _apply(self, transition: Transition) -> None:
        """Apply a transition. One that doesn't fit, as from another release's search, changes nothing."""
        table, schedule, population = self._table, self._schedule, self._population
        match transition:
            case [int(number), child]:
                hunt = schedule.hunts.get(number)
                if hunt is not None and hunt.state == "ready":
                    schedule.follow(hunt, child)
            case ["open"] if population.populated:
                schedule.open(self._budget)
            case ["sample", cursor]:
                self._cursor, self._to_sample = cursor, max(0, self._to_sample - 1)
            case ["round", wanted]:
                self._to_sample = schedule.begin_round(wanted)
            case ["populate"] if table.good and not population.populated:
                population.populate(table.all_prey(), self._sizes)
                schedule.predators = self._sizes.predators
            case ["request"] if self._requests:
                self._requests.popleft()
            case ["dry", reason]:
                self._exhausted, self._to_sample = reason, 0

    def _propose(self, trial_id: int, key: Key) -> None:
        self._table.propose(trial_id, key)
        self._schedule.idle_visits = 0

    def _check(self, designs: Sequence[Design]) -> None:
        for design in designs:
            if fault := self._space.fault(design):
                raise StudyError(f"a start design is outside the problem: {fault}; correct or remove it")


def not_pending(trial_id: int, finished: Container[int]) -> StudyError:
    """Return the error for a result that is told for a trial that does not wait for one."""
    state = "has its result already" if trial_id in finished else "was never proposed"
    return StudyError(f"trial {trial_id} {state}; tell each trial that `ask` gives once, by its id")
