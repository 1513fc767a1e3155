"""The coordinator's decisions: what to record, where to send it and when to stop.

It takes events and the time, and returns instructions. `execution` handles Dask, threads, disk and signals.
"""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace

from mpp_dist.cluster import events
from mpp_dist.cluster.slot_allocator import LOSSES_BEFORE_FAILURE, Demand, Placement, SlotAllocator
from mpp_dist.errors import RunError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.formats.durations import format_duration
from mpp_dist.journal import records
from mpp_dist.journal.directory import LOG
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History, SearchInput
from mpp_dist.problem.space import Space
from mpp_dist.results.running import RunningSimulation
from mpp_dist.run.failure_limits import ConsecutiveFailures, Outage, SearchRestarts
from mpp_dist.run.proposals.messages import (
    Heartbeat,
    Parallelism,
    Proposed,
    Restored,
    SearchEnded,
    SearchLost,
)
from mpp_dist.run.steering.commands import (
    UNCORRECTED_DOUBT,
    Command,
    Refused,
    Reply,
    StopTrial,
    carry_out,
    misreads,
)
from mpp_dist.terminal import counted

Event = events.ClusterEvent | Restored | Parallelism | Proposed | SearchEnded | SearchLost | Heartbeat

_LOG_LINES_SHOWN = 12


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
    end: list[tuple[int, str]] = field(default_factory=list)
    """The simulations to end because the user stopped them, each with its worker's address."""
    want: int = 0
    """How many trials the run should have by now, to fill every slot."""
    start_cluster: bool = False
    restart_search: bool = False
    forget: list[int] = field(default_factory=list)
    """The trials whose outcomes are in the journal, and so can be removed from the workers' disks."""
    removable: list[int] = field(default_factory=list)
    """The trials of earlier executions whose work directories a worker reported."""
    retire: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    warnings: list[events.Warned] = field(default_factory=list)


class Coordinator:
    """Makes a run's decisions. `record` must apply each record to `history` at once.

    `now` is any steady clock, in seconds. With `remote`, workers may have their own disks and return with
    them.
    """

    def __init__(self, history: History, record: Callable[[Record], None], *, remote: bool) -> None:
        self._remote = remote
        self._history = history
        self._record = record
        cluster = history.study.cluster
        durations = (e.seconds for e in history.evaluations if e.status == "ok" and e.seconds is not None)
        expected = next((count for _, count in reversed(history.slots) if count), 0)
        self.allocator = SlotAllocator(
            patience=cluster.lost_after, max_slots=cluster.slots, durations=durations, expected=expected
        )
        self.awaiting: str | None = None
        self.finished: str | None = None
        """Why the search ended, once it has."""
        self.error: BaseException | None = None
        self._instructions = Instructions()
        self._failures = ConsecutiveFailures()
        self.outage = Outage(history.study.simulation.retry_delay)
        # Failures of earlier executions don't count, or a repaired run could not be resumed.
        self._positions = {t.id: index for index, t in enumerate(history.trials) if t.id in history.pending}
        self._slots_changed = False
        self.running = WorkerReports()
        self.drained = False
        self._out_of_reach = set(history.pending if remote else ())
        """The trials that may be running on a worker with which we have no contact."""
        self._idle_since: float | None = None
        self.restarts = SearchRestarts()
        self._parallelism: int | None = None
        """The most trials that the search can have running now, if its schedule has such a limit."""
        self._cluster_started = self._told_of_idle_slots = False
        if _surely_has_work(history):
            self._start_cluster()
        for trial in history.pending.values():
            self.allocator.add(trial, disks=history.disks if remote else ())

    def handle(self, event: Event, now: float) -> None:
        match event:
            case events.TrialFinished(trial_id, outcome, design):
                self._finish(trial_id, outcome, design)
            case Proposed(step, results, inputs):
                behind = len(self._history.inputs) - inputs
                self._record(records.step_record(step.trial, step.notes, heard=results, unheard=behind))
                if step.trial is not None:
                    self._positions[step.trial.id] = len(self._history.trials) - 1
                    self.allocator.add(step.trial)
                    self.restarts.note_proposal()
            case events.WorkerJoined():
                for trial_id, (design, outcome) in sorted(event.inventory.finished.items()):
                    self._finish(trial_id, outcome, design)
                self._instructions.submit += self.allocator.join(event, now)
                self._instructions.removable += event.inventory.removable
                self._end_stopped(event.inventory.running, event.address)
                self._slots_changed = True
            case events.WorkerLeft(address, died):
                if self._remote and not died:
                    address_of = self.allocator.address_of
                    self._out_of_reach.update(
                        each for each in self._history.pending if address_of(each) == address
                    )
                placements = self._instructions.submit
                self._instructions.submit = [each for each in placements if each.address != address]
                self._give_up(self.allocator.handle(event, now))
                self.running.forget(address)
                self._slots_changed = True
            case events.TrialDropped(trial_id, address):
                self._give_up(self.allocator.handle(event, now))
                self.running.forget(address, trial_id)
            case events.TrialsRunning():
                self._give_up(self.allocator.handle(event, now))
                self.running.report(event)
                self._note_attempts(event)
                self._end_stopped(event.trials, event.address)
            case events.TrialPostponed():
                self._postpone(event, now)
                self.running.forget(event.address, event.trial_id)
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
            case Restored(done=False):
                self._start_cluster()
            case Parallelism(limit):
                self._parallelism = limit
            case SearchLost(how):
                self.restarts.note_loss(how)
                detail = f"it {how}; no result is lost, as a new one starts from the journal; {LOG} has more"
                self._warn(events.Warned("the search's process was lost", detail, lasting=False))

    def obey(self, command_id: str, command: Command | Refused, *, time: float) -> None:
        """Carry out a command from the inbox. If it `outdates_proposals`, the search must have been ended."""
        history, instructions = self._history, self._instructions
        earlier, revision, results = len(history.inputs), history.revision, history.result_count

        def record(effect: Record) -> None:
            if isinstance(command, StopTrial) and (state := self.running.find(command.trial_id)):
                effect |= {"started": time - state.elapsed, "worker": state.worker}
                effect |= {"attempts": state.attempt} if state.attempt > 1 else {}
                effect |= {"log": state.last_line} if state.last_line else {}
            self._record(effect)

        instructions.replies[command_id] = carry_out(
            command_id, command, history, record, running=True, time=time
        )
        if inputs := history.inputs[earlier:]:
            instructions.inputs += inputs
            self.finished = None
            if _surely_has_work(history) or history.added:
                self._start_cluster()
        if history.revision != revision:
            instructions.revised, self._failures = True, ConsecutiveFailures()
        if history.result_count != results:
            stopped = history.evaluations[-1]
            if address := self.allocator.address_of(stopped.id):
                instructions.end.append((stopped.id, address))
            self._release(stopped)

    def note_search_ended(self) -> None:
        """Note that the search was ended to make way for a command, so that it is started again."""
        # A search that was lost before is started by the rule for losses.
        self._instructions.restart_search = self.restarts.lost is None
        self.finished = None

    def decide(self, now: float, *, time: float, stopping: bool = False) -> Instructions:
        """Return instructions for the events handled so far. `time` is the wall clock, for the journal."""
        instructions, self._instructions = self._instructions, Instructions()
        if stopping or self.error is not None:
            instructions.submit.clear()
            instructions.start_cluster = False
            return instructions
        placements, free = ([], 0) if self._history.draining else self.allocator.place(now)
        if self._slots_changed:
            # Before any trial goes to a new disk, the journal says where to look for it after a crash.
            self._slots_changed = False
            disks = self.allocator.disks if self._remote else ()
            self._record(records.slots_record(self.allocator.slots, disks, time=time))
        instructions.submit += placements
        self._out_of_reach.difference_update(each.trial.id for each in instructions.submit)
        self.drained = self._history.draining and self._has_drained(now)
        instructions.want = len(self._history.trials) + free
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
        could_run = min(history.study.budget - history.spent, self._parallelism or history.study.budget)
        return self.allocator.demand(
            self.allocator.busy if history.draining else max(could_run, len(history.pending)),
            last=len(history.trials) >= history.study.budget,
            draining=history.draining,
        )

    def _has_drained(self, now: float) -> bool:
        """Return whether no simulation is running, as far as we can learn within `lost_after`."""
        history = self._history
        # With its budget spent the run is about to finish, which says more than that it was stopped.
        if self.allocator.busy or (history.spent >= history.study.budget and not self.restarts.lost):
            self._idle_since = None
            return False
        self._idle_since = now if self._idle_since is None else self._idle_since
        may_return = not self._out_of_reach.isdisjoint(history.pending)
        return not may_return or now - self._idle_since >= history.study.cluster.lost_after

    def _start_cluster(self) -> None:
        if not self._cluster_started:
            self._cluster_started = self._instructions.start_cluster = True

    def _notice_of_idle_slots(self) -> list[str]:
        limit, slots = self._parallelism, self.allocator.slots
        if self._told_of_idle_slots or limit is None or slots <= limit:
            return []
        self._told_of_idle_slots = True
        return [
            f'schedule = "generational" can use only {limit} of the {slots} slots, '
            'one a predator; for a new run, set schedule = "async" or more predators under [search]'
        ]

    def _finish(self, trial_id: int, outcome: Outcome, design: Design | None = None) -> None:
        trial = self._history.pending.get(trial_id)
        if trial is not None and design not in (None, trial.design):
            return  # It belongs to an earlier trial with this id, and the new outcome will overwrite it.
        self._instructions.forget.append(trial_id)
        if trial is None:
            return
        if outcome.status == "ok" and misreads(self._history):
            outcome = replace(outcome, warnings=outcome.warnings | UNCORRECTED_DOUBT)
        for cause, detail in outcome.warnings.items():
            self._warn(events.Warned(cause, f"{detail} (first in trial {trial_id})"), per_trial=True)
        self._record(records.outcome_record(trial_id, outcome))
        evaluation, position = self._history.evaluations[-1], self._positions[trial_id]
        self._release(evaluation)
        limit = self._history.study.simulation.max_consecutive_failures
        counts = evaluation.status != "ok" and not self._history.study.problem.fails_by_formula(evaluation)
        if counts and self._failures.fail(position) >= limit:
            self.error = self.error or RunError(_too_many_failures(limit, evaluation))

    def _release(self, evaluation: Evaluation) -> None:
        """Pass on an evaluation that has just been recorded, and free its slot."""
        trial_id = evaluation.id
        self.outage.note_outcome(trial_id)
        self._instructions.tell.append(evaluation)
        self._instructions.submit = [each for each in self._instructions.submit if each.trial.id != trial_id]
        self.allocator.finish(trial_id, evaluation.seconds if evaluation.outcome.status == "ok" else None)
        del self._positions[trial_id]

    def _end_stopped(self, running: Iterable[int], address: str) -> None:
        """End simulations that the user has stopped, if the first order was lost or overtook its trial."""
        stopped = self._history.stopped_trials.intersection(running)
        self._instructions.end += [(trial_id, address) for trial_id in sorted(stopped)]

    def _note_attempts(self, event: events.TrialsRunning) -> None:
        """Record each attempt after a trial's first, so that the journal has it before any outcome."""
        for trial_id, state in event.trials.items():
            known = self._history.attempts.get(trial_id, {}).get("attempt", 1)
            if trial_id in self._history.pending and state.attempt > known:
                details = {"attempt": state.attempt, "elapsed": state.elapsed, "hosts": list(state.hosts)}
                self._record({"type": "attempt", "time": state.started, "id": trial_id, **details})

    def _warn(self, warning: events.Warned, *, per_trial: bool = False) -> None:
        if warning.cause not in self._history.warnings:
            flags = {"lasting": warning.lasting, "per_trial": per_trial}
            self._record(records.warning_record(warning.cause, warning.detail, **flags))
            self._instructions.warnings.append(warning)

    def _postpone(self, event: events.TrialPostponed, now: float) -> None:
        wait = self.outage.wait_after_attempt(event.trial_id, now)
        self.allocator.postpone(event.trial_id, event.address, now + wait)
        patience = format_duration(self.outage.patience)
        detail = (
            f"trial {event.trial_id} failed with {event.line!r}, which `retry_on` lists; such attempts "
            f"cost no budget, and are repeated after growing waits, for up to {patience}"
        )
        self._warn(events.Warned("outage", detail, lasting=False))
        # A stop must not end a running simulation, which may be what holds the licence.
        if self.outage.has_lasted(now) and not self.allocator.busy:
            advice = "It has cost no budget. Resume the run when it is over."
            self.error = self.error or RunError(f"the outage has lasted {patience}: {event.line}\n{advice}")

    def _give_up(self, trials: list[Trial]) -> None:
        reason = (
            f"lost its worker {LOSSES_BEFORE_FAILURE} times or more; it may need more memory than a worker "
            "has, or more wall time, for which `restart` can continue it"
        )
        for trial in trials:
            self._finish(trial.id, Outcome("failed", reason=reason))


def _surely_has_work(history: History) -> bool:
    """Return whether workers will be needed, so that they can start before the search says so."""
    designs = Space(history.study.problem).size
    room = len(history.trials) < history.study.budget and (not designs or len(history.evaluations) < designs)
    return room or bool(history.pending)


def _too_many_failures(limit: int, last: Evaluation) -> str:
    tail = (last.log or "").rstrip().splitlines()[-_LOG_LINES_SHOWN:]
    # Python's banner would make the simulation's error look like a crash of ours.
    shown = [f"  | {line}" for line in tail if not line.startswith("Traceback (most recent")]
    head = f"{counted(limit, 'simulation')} in a row failed. The last, trial {last.id}: {last.reason}"
    advice = (
        "Fix the cause (`mpp check` tries one), or raise max_consecutive_failures.\n"
        "If only the reading of the outputs was wrong, `mpp reread` recovers these simulations."
    )
    return "\n".join([head, *shown, advice])


class WorkerReports:
    """What the workers last reported of their simulations."""

    def __init__(self) -> None:
        self._by_worker: dict[str, dict[int, events.RunningTrial]] = {}

    def report(self, event: events.TrialsRunning) -> None:
        self._by_worker[event.address] = dict(event.trials)

    def forget(self, address: str, trial_id: int | None = None) -> None:
        """Forget one trial of a worker, or all of them."""
        if trial_id is None:
            self._by_worker.pop(address, None)
        else:
            self._by_worker.get(address, {}).pop(trial_id, None)

    def find(self, trial_id: int) -> events.RunningTrial | None:
        return next((trials[trial_id] for trials in self._by_worker.values() if trial_id in trials), None)

    def listing(self, pending: Container[int]) -> list[RunningSimulation]:
        """Return the trials that are still `pending`, by id."""
        trials = {trial_id: each for some in self._by_worker.values() for trial_id, each in some.items()}
        return [
            RunningSimulation(
                id=trial_id,
                hosts=list(dict.fromkeys(each.hosts)),
                age=round(each.elapsed, 1),
                attempt=each.attempt,
                last_line=each.last_line,
            )
            for trial_id, each in sorted(trials.items())
            if trial_id in pending
        ]
