"""The coordinator's decisions: what to record, where to send it and when to stop.

It takes events and the time, and returns instructions. `execution` handles Dask, threads, disk and signals.
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from mpp_dist.cluster import events
from mpp_dist.cluster.slot_allocator import LOSSES_BEFORE_FAILURE, Demand, Placement
from mpp_dist.errors import RunError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Task, TaskId, task_name
from mpp_dist.formats.durations import format_duration
from mpp_dist.journal import records
from mpp_dist.journal.directory import LOG
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History, SearchInput
from mpp_dist.problem.space import Space
from mpp_dist.run.failure_limits import FailureLimit, Outage, SearchRestarts
from mpp_dist.run.proposals.messages import (
    Heartbeat,
    Parallelism,
    Proposed,
    Restored,
    SearchEnded,
    SearchLost,
)
from mpp_dist.run.steering.commands import (
    Command,
    Refused,
    Reply,
    StopTrial,
    carry_out,
)
from mpp_dist.run.steering.rereads import UNCORRECTED_DOUBT, misreads
from mpp_dist.run.stop_rules import Believed, StopRules
from mpp_dist.run.tasks import ANOTHER_TASK_DECIDED, STOPPED_BY_USER, TaskTracker, new_allocator
from mpp_dist.run.worker_reports import WorkerReports
from mpp_dist.simulation.pictures import NOT_KEPT, missing_pictures
from mpp_dist.simulation.slot.store import in_order

Event = (
    events.ClusterEvent | Restored | Parallelism | Proposed | SearchEnded | SearchLost | Heartbeat | Believed
)


@dataclass
class Instructions:
    """What to do once the records made so far are on disk."""

    submit: list[Placement] = field(default_factory=list)
    tell: list[Evaluation] = field(default_factory=list)
    inputs: list[SearchInput] = field(default_factory=list)
    """What commands have changed for the search."""
    revised: bool = False
    """Whether earlier evaluations have changed."""
    replies: dict[str, Reply] = field(default_factory=dict)
    end: list[tuple[TaskId, str, str]] = field(default_factory=list)
    """The tasks to end, each with its worker's address and the reason."""
    want: int = 0
    """How many trials the run should have by now, to fill every slot."""
    start_cluster: bool = False
    restart_search: bool = False
    forget: list[TaskId] = field(default_factory=list)
    """The tasks whose outcomes are in the journal, and so can be removed from the workers' disks."""
    pictures: dict[TaskId, dict[str, str]] = field(default_factory=dict)
    """The `Outcome.enclosed` of recorded tasks. They may be forgotten only once it is on disk."""
    removable: list[TaskId] = field(default_factory=list)
    """The tasks of earlier executions whose work directories a worker reported."""
    retire: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    warnings: list[events.Warned] = field(default_factory=list)


class Coordinator:
    """Makes a run's decisions. `record` must apply each record to `history` at once.

    `now` is any steady clock, in seconds. With `remote`, workers may have their own disks and return with
    them. With `only_added`, the run ends once the pending trials and those that commands asked for have.
    """

    def __init__(
        self, history: History, record: Callable[[Record], None], *, remote: bool, only_added: bool = False
    ) -> None:
        self._remote, self._only_added = remote, only_added
        self._history = history
        self._record = record
        self.allocator = new_allocator(history)
        self.tasks = TaskTracker(history, record, self.allocator, self._finish_trial)
        self._rules = StopRules(history)
        self.awaiting: str | None = None
        self.finished: str | None = None
        """Why the search ended, once it has."""
        self.error: BaseException | None = None
        self._instructions = Instructions()
        self._failures = FailureLimit(history)
        settings = [stage.simulation for stage in history.study.pipeline.values()]
        self.outage = Outage(max((each.retry_delay or 0 for each in settings if each.retry_on), default=0))
        self._slots_changed = False
        self.running = WorkerReports({name: stage.shape[0] for name, stage in history.study.pipeline.items()})
        self.drained = False
        self.served = False
        """Whether a run with `only_added` has done all that, and its search could go on."""
        self._idle_since: float | None = None
        self.restarts = SearchRestarts()
        self._parallelism: int | None = None
        """The most trials that the search can have running now, if its schedule has such a limit."""
        self._round_size: int | None = None
        self._most_wanted = 0
        self._cluster_started = self._told_of_idle_slots = False
        if _surely_has_work(history):
            self._start_cluster()
        for position, trial in enumerate(history.trials):
            if trial.id in history.pending:
                self.tasks.add(trial, position, disks=frozenset(history.disks if remote else ()))
        self._out_of_reach = set(self.tasks.ids() if remote else ())
        """The tasks that may be running on a worker with which we have no contact."""

    def handle(self, event: Event, now: float) -> None:
        match event:
            case events.TaskFinished(task_id, outcome, signature):
                self._finish(task_id, outcome, signature)
            case Proposed() | SearchEnded() if self.is_ended_by_rule:
                pass  # A late trial would be pending in a finished run, and a resume would simulate it.
            case Proposed(step, results, inputs):
                behind = len(self._history.inputs) - inputs
                place = {"heard": results, "unheard": behind}
                self._record(records.step_record(step.trial, step.notes, **place, queued=step.is_queued))
                if step.trial is not None:
                    self.tasks.add(step.trial, len(self._history.trials) - 1)
                    self.restarts.note_proposal()
            case events.WorkerJoined():
                for task_id in in_order(event.inventory.finished):
                    signature, outcome = event.inventory.finished[task_id]
                    self._finish(task_id, outcome, signature)
                self._instructions.submit += self.allocator.join(event, now)
                self._instructions.removable += event.inventory.removable
                self._end_stopped(event.inventory.running, event.address)
                self._slots_changed = True
            case events.WorkerLeft(address, died):
                if self._remote and not died:
                    address_of = self.allocator.address_of
                    self._out_of_reach.update(
                        each for each in self.tasks.ids() if address_of(each) == address
                    )
                placements = self._instructions.submit
                self._instructions.submit = [each for each in placements if each.address != address]
                self._give_up(self.allocator.handle(event, now))
                self.running.forget(address)
                self._slots_changed = True
            case events.TaskDropped(task_id, address):
                self._give_up(self.allocator.handle(event, now))
                self.running.forget(address, task_id)
            case events.TasksRunning():
                self._give_up(self.allocator.handle(event, now))
                self.running.report(event)
                self._note_attempts(event)
                self._end_stopped(event.tasks, event.address)
            case events.TaskPostponed():
                self._postpone(event, now)
                self.running.forget(event.address, event.task_id)
            case events.Warned():
                self._warn(event)
            case events.ShareChanged():
                self._give_up(self.allocator.handle(event, now))
                self._slots_changed = True
            case events.TimePassed(seconds):
                self.allocator.wait(seconds)
            case events.Awaiting(text):
                self.awaiting = text
            case events.Notice(text):
                self._instructions.notices.append(text)
            case events.FatalError(error):
                self.error = self.error or error
            case SearchEnded(reason, inputs):
                self.finished = reason if inputs == len(self._history.inputs) else None
            case Believed() if event.revision == self._history.revision:
                self._rules.believed = event
            case Restored(done=False):
                self._start_cluster()
            case Parallelism(limit, round_size):
                self._parallelism, self._round_size = limit, round_size
            case SearchLost(how):
                self.restarts.note_loss(how)
                detail = f"it {how}; no result is lost, as a new one starts from the journal; {LOG} has more"
                self._warn(events.Warned("the search's process was lost", detail, lasting=False))

    @property
    def is_proposing(self) -> bool:
        """Whether the search may have a trial on its way, whose id we don't know yet."""
        return self._most_wanted > len(self._history.trials)

    def obey(self, command_id: str, command: Command | Refused, *, time: float) -> None:
        """Carry out a command from the inbox. If it `outdates_proposals`, the search must have been ended."""
        history, instructions = self._history, self._instructions
        earlier, revision, results = len(history.inputs), history.revision, history.result_count

        def record(effect: Record) -> None:
            if isinstance(command, StopTrial) and (cost := self.tasks.charge(command.trial_id)) != 1:
                effect |= {"cost": cost, "format": 3}
            if isinstance(command, StopTrial) and (state := self.running.find(command.trial_id)):
                effect |= {"started": time - state.elapsed, "worker": state.worker}
                effect |= {"attempts": state.attempt} if state.attempt > 1 else {}
                effect |= {"log": state.last_line} if state.last_line else {}
            self._record(effect)

        instructions.replies[command_id] = carry_out(
            command_id, command, history, record, running=True, proposing=self.is_proposing, time=time
        )
        if inputs := history.inputs[earlier:]:
            instructions.inputs += inputs
            self.finished = None
            if _surely_has_work(history):
                self._start_cluster()
        if history.revision != revision:
            instructions.revised, self._failures, self._rules.believed = True, FailureLimit(history), None
        if history.result_count != results:
            self._release(history.evaluations[-1], STOPPED_BY_USER)

    def note_search_ended(self) -> None:
        """Note that the search was ended to make way for a command, so that it is started again."""
        # A search that was lost before is started by the rule for losses.
        self._instructions.restart_search = self.restarts.lost is None
        self.finished, self._most_wanted = None, 0

    def decide(self, now: float, *, time: float, stopping: bool = False) -> Instructions:
        """Return instructions for the events handled so far. `time` is the wall clock, for the journal."""
        instructions, self._instructions = self._instructions, Instructions()
        if stopping or self.error is not None:
            instructions.submit.clear()
            instructions.start_cluster = False
            return instructions
        until = now + self._rules.deadline - time
        placements, free = ([], 0) if self._history.draining else self.allocator.place(now, until=until)
        if self._slots_changed:
            # Before any trial goes to a new disk, the journal says where to look for it after a crash.
            self._slots_changed = False
            disks = self.allocator.disks if self._remote else ()
            self._record(records.slots_record(self.allocator.slots, disks, time=time))
        instructions.submit += placements
        self._out_of_reach.difference_update(each.task.id for each in instructions.submit)
        self.drained = self._history.draining and self._has_drained(now)
        instructions.want = len(self._history.trials) + self._new_trials(free, time)
        self._most_wanted = max(self._most_wanted, instructions.want)
        if (rule := self._rules.reason) and self.allocator.is_too_late_for_all(now, until):
            # A spent budget is the plainer reason, and the search is about to give it.
            self.finished = self.finished or (None if self._history.is_spent else rule)
            instructions.start_cluster = False
        if self._only_added and not (self._history.pending or self._history.added or self._history.is_spent):
            self.finished = self.finished or self._history.finished_as
            self.served = not self.finished
        instructions.retire = self.allocator.expiring_workers(now)
        instructions.restart_search |= self.restarts.try_again(self._history.result_count)
        # A stop would end the running simulations, so they finish first.
        if self.restarts.lost and not self._history.pending:
            self.error = RunError(
                f"the search's process was lost {self.restarts.in_a_row} times in a row. The last time, it "
                f"{self.restarts.lost}.\nEvery result is kept, and {LOG} has the details. If memory ran out, "
                "give the coordinator more. Then resume the run."
            )
        instructions.notices += self._notice_of_idle_slots()
        return instructions

    def demand(self) -> Demand:
        """Return what the run could use of a cluster that had no limit."""
        history = self._history
        room = 0 if self._rules.reason else _most_new_trials(history)
        room = min(room, len(history.added)) if self._only_added else room
        new = min(room, max((self._parallelism or sys.maxsize) - len(history.pending), 0))
        tasks = self.tasks.unfinished(new)
        slots = sum(count * self.allocator.stages[name].width for name, count in tasks.items())
        demand = self.allocator.demand(
            self.allocator.busy if history.draining else slots, last=not room, draining=history.draining
        )
        return demand._replace(tasks=self.tasks.runnable(new)) if history.study.stages else demand

    @property
    def stop_rule(self) -> str | None:
        """The rule of `[stop]` that is draining the run, if any."""
        return self._rules.reason

    @property
    def is_ended_by_rule(self) -> bool:
        """Whether such a rule has ended the run, so that the search's further steps are not recorded."""
        return self.finished is not None and self.finished == self._rules.reason

    def _new_trials(self, free_slots: int, time: float) -> int:
        wanted = self.tasks.designs_for(free_slots)
        if self._only_added:
            wanted = min(wanted, len(self._history.added))
        if self._history.study.stop is None:
            return wanted
        return min(wanted, self._rules.allowance(time, self.running.core_seconds(self.tasks.task)))

    def _has_drained(self, now: float) -> bool:
        """Return whether no simulation is running, as far as we can learn within `lost_after`."""
        history = self._history
        # With its budget spent the run is about to finish, which says more than that it was stopped.
        if self.allocator.busy or (history.is_spent and not self.restarts.lost):
            self._idle_since = None
            return False
        self._idle_since = now if self._idle_since is None else self._idle_since
        may_return = not self._out_of_reach.isdisjoint(self.tasks.ids())
        return not may_return or now - self._idle_since >= history.study.cluster.lost_after

    def _start_cluster(self) -> None:
        if not self._cluster_started:
            self._cluster_started = self._instructions.start_cluster = True

    def _notice_of_idle_slots(self) -> list[str]:
        width, slots = max(self.tasks.design_widths()), self.allocator.slots
        if self._told_of_idle_slots or self._parallelism is None or slots <= self._parallelism * width:
            return []
        self._told_of_idle_slots, limit = True, (self._round_size or self._parallelism) * width
        return [
            f'schedule = "generational" can use only {limit} of the {slots} slots, '
            'one a predator; for a new run, set schedule = "async" or more predators under [search]'
        ]

    def _finish(self, task_id: TaskId, outcome: Outcome, signature: Design | None = None) -> None:
        is_awaited = self.tasks.task(task_id) is not None
        if is_awaited and NOT_KEPT in outcome.warnings:
            detail = f"{outcome.warnings[NOT_KEPT]} (first in {task_name(task_id)})"
            self._warn(events.Warned(NOT_KEPT, detail, lasting=False))
        enclosed, doubts = outcome.enclosed, {k: v for k, v in outcome.warnings.items() if k != NOT_KEPT}
        if self.tasks.finish(task_id, replace(outcome, warnings=doubts, enclosed={}), signature):
            if enclosed:
                self._instructions.pictures.setdefault(task_id, {}).update(enclosed)
            else:
                self._instructions.forget.append(task_id)
            if is_awaited:
                self.outage.note_outcome(task_id)
                self._instructions.submit = [
                    each for each in self._instructions.submit if each.task.id != task_id
                ]

    def _finish_trial(self, trial_id: int, outcome: Outcome) -> None:
        if outcome.status in ("ok", "screened") and misreads(self._history):
            outcome = replace(outcome, warnings=outcome.warnings | UNCORRECTED_DOUBT)
        for cause, detail in outcome.warnings.items():
            self._warn(events.Warned(cause, f"{detail} (first in trial {trial_id})"), per_trial=True)
        self._record(records.outcome_record(trial_id, outcome))
        evaluation, position = self._history.evaluations[-1], self.tasks.position(trial_id)
        self._release(evaluation, ANOTHER_TASK_DECIDED)
        if evaluation.status == "ok" and not evaluation.coarse:
            self._warn_of_missing_pictures(evaluation)
        self.error = self.error or self._failures.error_after(evaluation, position)

    def _warn_of_missing_pictures(self, evaluation: Evaluation) -> None:
        history, tasks = self._history, evaluation.tasks or [evaluation.id]
        drawn = [name for each in tasks for name in history.pictures.get(each, ())]
        for cause, detail in missing_pictures(history.study.pictures, drawn).items():
            self._warn(events.Warned(cause, f"{detail} (first in trial {evaluation.id})", lasting=False))

    def _release(self, evaluation: Evaluation, reason: str) -> None:
        """Pass on an evaluation that has just been recorded, and end its other tasks for this `reason`."""
        instructions = self._instructions
        instructions.tell.append(evaluation)
        for task_id, address in self.tasks.release(evaluation.id):
            self.outage.note_outcome(task_id)
            instructions.end.append((task_id, address, reason))
            instructions.submit = [each for each in instructions.submit if each.task.id != task_id]

    def _end_stopped(self, running: Iterable[TaskId], address: str) -> None:
        """End tasks whose trials have their outcome, if the first order was lost or overtook its task."""
        unwanted = filter(self.tasks.is_unwanted, running)
        self._instructions.end += [
            (task_id, address, STOPPED_BY_USER if isinstance(task_id, int) else ANOTHER_TASK_DECIDED)
            for task_id in unwanted
        ]

    def _note_attempts(self, event: events.TasksRunning) -> None:
        """Record each attempt after a task's first, so that the journal has it before any outcome."""
        for task_id, state in event.tasks.items():
            known = self._history.attempts.get(task_id, {}).get("attempt", 1)
            if self.tasks.task(task_id) and state.attempt > known:
                stamp = {"format": 3} if isinstance(task_id, str) else {}
                details = {"attempt": state.attempt, "elapsed": state.elapsed, "hosts": list(state.hosts)}
                self._record({"type": "attempt", "time": state.started, "id": task_id, **details} | stamp)

    def _warn(self, warning: events.Warned, *, per_trial: bool = False) -> None:
        if warning.cause not in self._history.warnings:
            flags = {"lasting": warning.lasting, "per_trial": per_trial}
            self._record(records.warning_record(warning.cause, warning.detail, **flags))
            self._instructions.warnings.append(warning)

    def _postpone(self, event: events.TaskPostponed, now: float) -> None:
        wait = self.outage.wait_after_attempt(event.task_id, now)
        self.allocator.postpone(event.task_id, event.address, now + wait)
        patience = format_duration(self.outage.patience)
        detail = (
            f"{task_name(event.task_id)} failed with {event.line!r}, which `retry_on` lists; such attempts "
            f"cost no budget, and are repeated after growing waits, for up to {patience}"
        )
        self._warn(events.Warned("outage", detail, lasting=False))
        # A stop must not end a running simulation, which may be what holds the licence.
        if self.outage.has_lasted(now) and not self.allocator.busy:
            advice = "It has cost no budget. Resume the run when it is over."
            self.error = self.error or RunError(f"the outage has lasted {patience}: {event.line}\n{advice}")

    def _give_up(self, tasks: list[Task]) -> None:
        reason = (
            f"lost its worker {LOSSES_BEFORE_FAILURE} times or more; it may need more memory than a worker "
            "has, or more wall time, for which `restart` can continue it"
        )
        for task in tasks:
            self._finish(task.id, Outcome("failed", reason=reason))


def _surely_has_work(history: History) -> bool:
    """Return whether workers will be needed, so that they can start before the search says so."""
    designs = Space(history.study.problem).size
    room = history.budget.room > 0 and (not designs or len(history.evaluations) < designs)
    return room or bool(history.pending or history.added)


def _most_new_trials(history: History) -> int:
    """Return how many more trials the budget could cover. Each but the last may be of the cheapest level."""
    budget, levels = history.budget, history.study.problem.fidelities.values()
    if budget.room <= 0:
        return len(history.added)
    if not levels or history.study.search.is_survey:
        return budget.room
    left = budget.limit - budget.spent - budget.reserved
    return max(1 + int((left - 1) / min(level.cost for level in levels)), budget.room)
