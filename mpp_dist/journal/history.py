"""Replay: the state of a run that its journal's records add up to.

Running, resuming, status and reports all go through `History.apply`. The records hold raw outcomes, and
feasibility is derived from them here.
"""

import contextlib
import copy
import gc
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mpp_dist.errors import RunError
from mpp_dist.evaluation import (
    UNCORRECTED,
    Budget,
    Design,
    Evaluation,
    Outcome,
    TaskId,
    TaskResult,
    Trial,
    trial_seed,
)
from mpp_dist.journal.changes import criteria_of, reading_of, with_reading
from mpp_dist.journal.file import Record
from mpp_dist.journal.queues import QueuedDesigns, Request, cost_of, scatter_table, settled_key
from mpp_dist.journal.records import (
    EndCode,
    Ending,
    read_end_code,
    read_outcome,
    read_requests,
    read_task,
    read_trial,
)
from mpp_dist.study import Study

InputKind = Literal["budget", "adopt", "request", "add", "queue", "step"]


class SearchInput(NamedTuple):
    """An input to the search other than a result. The search had `results` results before it."""

    results: int
    kind: InputKind
    content: Any


class AskedCopies(NamedTuple):
    """What one `mpp confirm` queued, with the scatter in force and the number of evaluations by then."""

    designs: list[Design]
    scatter: dict[str, Any]
    evaluations: int


class History:
    """The state that a journal describes. Before the first record, `begun` is False and `study` is unset."""

    study: Study
    begin: Record
    """The latest `begin` record."""
    first_budget: int
    _reading: Record
    """The settings with which the latest execution reads outputs."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.begun = False
        self.trials: list[Trial] = []
        self.pending: dict[int, Trial] = {}
        self.evaluations: list[Evaluation] = []
        """The evaluations in order of arrival, with the imported ones first."""
        self.imported = 0
        self.spent: float = 0
        """What the finished trials have cost, in full simulations."""
        self.tasks: dict[TaskId, TaskResult] = {}
        """The finished tasks of stages, in order of arrival."""
        self.reusable: dict[str, TaskResult] = {}
        """The successful tasks by key, unless their work directories were found to be gone."""
        self._tasks_by_trial: dict[int, tuple[TaskId, ...]] = {}
        self.pictures: dict[TaskId, dict[str, str | None]] = {}
        """The `Outcome.pictures` of each task that has any."""
        self.core_seconds = 0.0
        self.core_seconds_of: dict[int, float] = {}
        """The cores times the seconds of all that ran, and of what ran for each trial."""
        self.earlier: dict[int, tuple[Evaluation, ...]] = {}
        """The evaluations that `mpp reread` has replaced, oldest first."""
        self.readings: dict[int, Record] = {}
        """The settings with which each simulation's outputs were last read."""
        self.revision = 0
        """How often finished evaluations have changed, by a reread or under a changed problem."""
        self.inputs: list[SearchInput] = []
        """The search's inputs, in the order in which it had them."""
        self.void_inputs = 0
        """How many of the first `inputs` rest on evaluations that have since changed."""
        self.added = QueuedDesigns()
        """The designs from `mpp add` and `mpp confirm` that are still to be proposed."""
        self.promised: dict[int, Request | None] = {}
        """The ids that receipts have given to those, or None for one that has left the queue untried."""
        self._requested = QueuedDesigns()
        self.confirmations: dict[int, tuple[AskedCopies, ...]] = {}
        self.finished_as: str | None = None
        """Why the search ended, as long as it has had no reason to go on. Confirming a design is none."""
        self.commands: dict[str, Record] = {}
        """The record of each steering command, by the command's id."""
        self.stopped_trials: set[int] = set()
        """The trials that `mpp stop --trial` has ended."""
        self._steered_from: set[int] = set()
        """The budgets that the study has stated, and that commands have overruled since."""
        self.draining = False
        self.attempts: dict[TaskId, Record] = {}
        """The latest `attempt` record of each unfinished task that has one."""
        self.slots: list[tuple[float, int]] = []
        """Each change in the number of slots, as the time and the new number."""
        self.disks: set[str] = set()
        """The workers' disks that may hold the outcome of a pending trial."""
        self.ending: Ending | None = None
        self.end_code: EndCode | None = None
        self.reason: str | None = None
        self.warnings: dict[str, Record] = {}
        """The `warning` records that still hold, by cause."""
        self.replay(records)

    def copy(self) -> "History":
        """Return a history to which records can be applied without changing this one."""
        other = History()
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def replay(self, records: Iterable[Record]) -> None:
        with gc_paused():
            for record in records:
                self.apply(record)

    @property
    def result_count(self) -> int:
        """The number of evaluations that were not imported. The search's inputs are placed by it."""
        return len(self.evaluations) - self.imported

    @property
    def budget(self) -> Budget:
        problem, pending = self.study.problem, self.pending.values()
        reserved = cost_of(pending, problem) if problem.fidelities else len(pending)
        return Budget(self.study.budget, self.spent, reserved)

    @property
    def is_spent(self) -> bool:
        """Whether nothing more will be simulated. A coarse design may be added where no full one fits."""
        return self.budget.is_spent and not self.added

    @property
    def queued_requests(self) -> list[Request]:
        return [*self.added.requests, *self._requested.requests]

    @property
    def highest_id(self) -> int:
        return max((*(each.id for each in self.evaluations), *self.pending, *self.promised), default=0)

    def copies_asked(self, trial_id: int) -> list[Design]:
        """Return the copies that `mpp confirm` has asked for, of those that today's scatter would give."""
        today = scatter_table(self.study.problem)
        asked = (each for each in self.confirmations.get(trial_id, ()) if each.scatter == today)
        return [design for each in asked for design in each.designs]

    def copies_of(self, trial_id: int) -> list[Evaluation]:
        """Return the evaluations of `copies_asked`. A scattered copy that was tried again counts once."""
        key = partial(settled_key, problem=self.study.problem)
        asked = set(map(key, self.copies_asked(trial_id)))
        copies = [
            each for each in self.evaluations if each.confirms == trial_id and key(each.design) in asked
        ]
        if not self.study.problem.scatters:
            return copies
        return list({key(each.design): each for each in copies}.values())

    def trial_of(self, evaluation: Evaluation) -> Trial:
        """Return an evaluation's trial, with its seed."""
        return self._completed(evaluation.trial)

    def latest_results(self, count: int) -> list[Evaluation]:
        """Return up to `count` of the last evaluations that were not imported."""
        return self.evaluations[max(self.imported, len(self.evaluations) - count) :]

    def tasks_run_for(self, trial_id: int) -> list[TaskResult]:
        """Return the finished tasks that ran for a trial. `Evaluation.tasks` also has reused ones."""
        return [self.tasks[task_id] for task_id in self._tasks_by_trial.get(trial_id, ())]

    @property
    def least_budget(self) -> int:
        """The budget that covers the trials so far and the designs that the user has added."""
        return self.budget_covering(self.added.cost(self.study.problem)) if self.begun else 0

    def budget_covering(self, cost: float) -> int:
        """Return the least budget that covers the trials so far, and this much more."""
        budget = self.budget
        return budget._replace(reserved=budget.reserved + cost).committed

    def steered_budget(self, stated: int) -> int:
        """Return the budget for a study that states one. What a command set holds until the study changes."""
        return self.study.budget if stated in self._steered_from else stated

    def apply(self, record: Record) -> None:
        match record["type"]:
            case "step":
                self._step(record)
            case "outcome":
                trial = self.pending[record["id"]]
                self.evaluations.append(self.study.problem.evaluation(trial, outcome := read_outcome(record)))
                self.spent += outcome.cost
                if "" in self.study.pipeline:
                    self._note_use(trial.id, outcome.seconds, self.study.cluster.cores_per_simulation)
                self.readings[trial.id] = self._reading
                del self.pending[trial.id]
                self.attempts.pop(trial.id, None)
                if "command" in record:
                    self.stopped_trials.add(trial.id)
            case "task":
                self._task(read_task(record))
            case "forget":
                self._forget(record["id"])
            case "attempt":
                self.attempts[record["id"]] = record
            case "begin":
                self._begin(record)
            case "start":
                self._start(record)
            case "retry":
                self._request(record, again=True)
            case "add":
                self._add(record)
            case "withdraw":
                self.added.remove(record["designs"])
                for request in read_requests(record):
                    self.added.take(request)
                self._set_budget(record["budget"])
                self._void_inputs()
            case "budget":
                self.finished_as = None
                self._set_budget(record["budget"])
                if not self.budget.is_spent:
                    self._await_resume("its budget was changed")
            case "reread":
                self._reread(record)
            case "drain":
                self.draining = True
            case "slots":
                self.slots.append((record["time"], record["count"]))
                self.disks = set(record["disks"])
            case "warning":
                self.warnings[record["cause"]] = record
            case "end":
                self.ending, self.reason = record["state"], record["reason"]
                self.end_code, self.draining = read_end_code(record), False
                self.slots.append((record["time"], 0))
                self.finished_as = self.reason if self.ending == "finished" else self.finished_as
            case other:
                raise RunError(f"the journal has a record of the unknown type {other!r}; upgrade mpp-dist")
        reread = (*record["outcomes"], *record.get("tasks", ())) if record["type"] == "reread" else ()
        for row in (record, *reread):
            if "pictures" in row:
                self.pictures[row["id"]] = row["pictures"]
        if "command" in record:
            self.commands[record["command"]] = record

    def _task(self, result: TaskResult) -> None:
        self._keep(result)
        self._tasks_by_trial[result.trial] = (*self._tasks_by_trial.get(result.trial, ()), result.id)
        self.attempts.pop(result.id, None)
        self._note_use(result.trial, result.outcome.seconds, result.cores)

    def _keep(self, result: TaskResult) -> None:
        self.tasks[result.id] = result
        if result.key and result.outcome.status == "ok":
            self.reusable[result.key] = result

    def _forget(self, task_id: TaskId) -> None:
        """Keep a task from being reused. Another with its key, which has run since, stays."""
        if self.reusable.get(key := self.tasks[task_id].key or "") is self.tasks[task_id]:
            del self.reusable[key]

    def _note_use(self, trial_id: int, seconds: float | None, cores: int) -> None:
        used = cores * max(seconds or 0, 0)
        self.core_seconds += used
        self.core_seconds_of[trial_id] = self.core_seconds_of.get(trial_id, 0) + used

    def _step(self, record: Record) -> None:
        trial = self._completed(read_trial(record)) if "id" in record else None
        # A step that was on its way when a command was recorded came before that command for the search.
        place = len(self.inputs) - record.get("unheard", 0)
        self.inputs.insert(place, SearchInput(record["heard"], "step", (trial, record["notes"])))
        if trial is not None:
            self.trials.append(trial)
            self.pending[trial.id] = trial
            self.promised.pop(trial.id, None)
            request = Request.like(trial, self.study.problem)
            if record.get("queued"):
                if not self.added.take(request):
                    self._requested.take(request)
                return
            self.finished_as = None
            if request.fidelity is None:
                self.added.remove([trial.design])
                self._requested.remove([trial.design])

    def _completed(self, trial: Trial) -> Trial:
        """Return the trial with its seed. One from before the study had levels is of the last."""
        problem = self.study.problem
        if not (problem.noise or problem.fidelities or trial.seed):
            return trial
        seed = trial_seed(self.study.seed or 0, trial.id) if problem.noise else None
        return replace(trial, fidelity=trial.fidelity or problem.last_level, seed=seed)

    def _judged(self, trial: Trial, outcome: Outcome, *, imported: bool) -> Evaluation:
        return self.study.problem.evaluation(self._completed(trial), outcome, imported=imported)

    def _begin(self, record: Record) -> None:
        study = Study(folder=Path(record["folder"]), **record["study"])
        before = self.study if self.begun else None
        if before is None:
            self.first_budget = study.budget
        else:
            if study.budget != before.budget:
                self._steered_from, self.finished_as = set(), None
            # This is added even if the budget is unchanged, so a search that found no valid design retries.
            self._add_search_input("budget", study.budget)
        if self.slots and self.slots[-1][1]:
            # A crash left no end record, so its slots count until the last sign of life.
            last_seen = self.evaluations[-1].finished if self.evaluations else None
            self.slots.append((max(self.slots[-1][0], last_seen or 0), 0))
        self.begun, self.begin, self.study, self._reading = True, record, study, reading_of(study)
        if record.get("budget_holds"):
            self._note_steering()
        if before is not None and criteria_of(before) != criteria_of(study):
            self.evaluations = [
                self._judged(e.trial, e.outcome, imported=e.imported) for e in self.evaluations
            ]
            self.trials = list(map(self._completed, self.trials))
            self.pending = {key: self._completed(trial) for key, trial in self.pending.items()}
            self.promised = {key: each and each.settled(study.problem) for key, each in self.promised.items()}
            self.added.settle(study.problem)
            self._requested.settle(study.problem)
            self._revised()
        self.ending = self.end_code = self.reason = None
        self.draining = False
        self.warnings = {cause: warning for cause, warning in self.warnings.items() if warning["lasting"]}

    def _start(self, record: Record) -> None:
        adopted = [
            self._judged(read_trial(row), read_outcome(row), imported=True) for row in record["evaluations"]
        ]
        self.evaluations += adopted
        self.imported += len(adopted)
        self._add_search_input("adopt", adopted)
        self._request(record, again=False)
        self._requested.remove(evaluation.design for evaluation in adopted if not evaluation.coarse)

    def _request(self, record: Record, *, again: bool) -> None:
        self._requested.extend(record["designs"], requests := read_requests(record))
        self._add_search_input("request", (record["designs"], again))
        self._queue(requests, first=False)

    def _queue(self, requests: list[Request], *, first: bool) -> None:
        if requests:
            self._add_search_input("queue", (list(requests), first))

    def _add(self, record: Record) -> None:
        if (requests := read_requests(record)) or record["designs"]:
            self.added.extend(record["designs"], requests)
            asked_for = [*map(Request, record["designs"]), *requests]
            self.promised.update(enumerate(asked_for, record["first_id"]) if "first_id" in record else ())
            self._add_search_input("add", (self.added.plain, dict(self.promised)))
            self._queue(requests, first=True)
            self._set_budget(record["budget"])
            self._await_resume("designs were added")
        if requests and (confirmed := requests[0].confirms) and "scatter" in record:
            asked = AskedCopies([each.design for each in requests], record["scatter"], len(self.evaluations))
            self.confirmations[confirmed] = (*self.confirmations.get(confirmed, ()), asked)

    def _note_steering(self) -> None:
        self._steered_from |= {
            table["budget"] for key in ("study", "declared") if (table := self.begin.get(key))
        }

    def _set_budget(self, budget: int) -> None:
        self._note_steering()
        self.study = self.study.model_copy(update={"budget": budget})
        self._add_search_input("budget", budget)

    def _reread(self, record: Record) -> None:
        before = {each.id: each for each in self.evaluations}
        outcomes = {row["id"]: read_outcome(row) for row in record["outcomes"]}
        doubts = {row["id"]: row["warnings"] for row in record.get("doubts", ())}
        for warning in record["warnings"]:
            if warning["cause"] == UNCORRECTED and "per_trial" not in warning:
                # An earlier release did not record which results it could not read.
                others = (key for key in self.readings if key not in outcomes and before[key].status == "ok")
                doubts = {key: {UNCORRECTED: warning["detail"]} for key in others}
        doubted = {key: replace(before[key].outcome, warnings=warnings) for key, warnings in doubts.items()}
        # All are judged before any is replaced, so that a record that can't be applied changes nothing.
        after = {
            key: self._judged(before[key].trial, new, imported=before[key].imported)
            for key, new in (outcomes | doubted).items()
        }
        reading: Record = record.get("reading", {})
        if reading:
            self.study = with_reading(self.study, reading)
            self.warnings = {
                cause: each for cause, each in self.warnings.items() if "until_reread" not in each
            }
        for result in map(read_task, record.get("tasks", ())):
            self._forget(result.id)
            self._keep(result)
        for task_id in record.get("forget", ()):
            self._forget(task_id)
        if "settings" in record:
            self.readings |= dict.fromkeys(record.get("read", ()), record["settings"])
        elif reading:
            self.readings = dict.fromkeys(self.readings, reading)
        self.earlier |= {key: (*self.earlier.get(key, ()), before[key]) for key in outcomes}
        self.evaluations = list((before | after).values())
        self.warnings |= {warning["cause"]: warning for warning in record["warnings"]}
        causes = {cause for each in self.evaluations for cause in each.warnings}
        self.warnings = {
            cause: each for cause, each in self.warnings.items() if cause in causes or "per_trial" not in each
        }
        if outcomes:
            self._revised()
            if self.ending == "failed":
                self._await_resume("its outputs were read again")
        elif doubted:
            self.revision += 1

    def _revised(self) -> None:
        self.revision += 1
        solved = [each.design for each in self.evaluations if each.status == "ok" and not each.coarse]
        for queue in (self.added, self._requested):
            queue.remove(map(self.study.problem.settled, solved))
        self._void_inputs()

    def _void_inputs(self) -> None:
        """Make the search begin anew from the evaluations, with the budget and the queues as they are now."""
        self.void_inputs = len(self.inputs)
        self._add_search_input("budget", self.study.budget)
        self._add_search_input("request", (self._requested.plain, True))
        waiting = {each.key for each in (*map(Request, self.added.plain), *self.added.requests)}
        self.promised |= {
            key: None for key, each in self.promised.items() if each and each.key not in waiting
        }
        self._add_search_input("add", (self.added.plain, dict(self.promised)))
        self._queue(self._requested.requests, first=False)
        self._queue(self.added.requests, first=True)

    def _await_resume(self, since: str) -> None:
        """Replace an ending that a command has made untrue, such as a spent budget."""
        if self.ending in ("finished", "failed"):
            self.ending, self.end_code = "stopped", "requested"
            self.reason = f"waiting to be resumed, since {since}"

    def _add_search_input(self, kind: InputKind, content: Any) -> None:
        # The search gets results and other inputs in the journal's order.
        self.inputs.append(SearchInput(self.result_count, kind, content))


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Pause garbage collection, which would take a third of a replay's time and find nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
