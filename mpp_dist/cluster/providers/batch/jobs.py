"""Decides which jobs to submit and to cancel. It does no I/O: listings and the time are passed in."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mpp_dist.cluster.providers.batch.systems.base import ListedJob, State

FALSE_STARTS = 3
RETRY_PAUSE = 600.0
"""Seconds until a job slot whose jobs keep failing is tried again, while the others keep the run going."""
PATIENCE = 1800.0
"""Seconds for which a run with no worker waits for someone to release its jobs or to accept one."""
IMPOSSIBLE_PATIENCE = 60.0
"""A request that has never worked gets only this long once the system calls it impossible."""
SPARE_SECONDS = 120.0
"""Jobs that no task needs are kept this long, in case an earlier stage ends or the budget is raised."""
_LISTING_LAG = 30.0
"""Seconds for which a new job may be missing from a listing, unless its log shows that it has run."""
_WAKING_SECONDS = 5.0
"""Seconds that a worker gets to answer again after its job's suspension."""
_SHOWN_STATES: dict[State, str] = {
    "queued": "waiting in the queue",
    "held": "held in the queue",
    "impossible": "unable to start",
    "running": "starting",
    "suspended": "suspended",
}


class FalseStart(NamedTuple):
    """A job that never became a fit worker."""

    id: str
    what: str = "ended at start-up"
    reason: str = ""
    """The batch system's words, or why the job's worker was left out."""


LEFT_OUT = "gave a worker that was left out"


@dataclass
class _JobSlot:
    """A place for one job at a time. When that job ends, a new one is submitted for the place."""

    job: ListedJob | None = None
    submitted: float | None = None
    """When the job was submitted. It is None once the job has been listed or its worker admitted."""
    inherited: bool = False
    worked: bool = False
    false_starts: int = 0
    due: float = 0.0
    faults: list[float] = field(default_factory=list)
    """When its recent workers were left out."""

    @property
    def may_simulate(self) -> bool:
        """Whether its job has had trials, from this execution or, before it rejoins, from an earlier one."""
        started = self.job is not None and self.job.state in ("running", "suspended")
        return self.worked or (self.inherited and started)

    def fill(self, job: ListedJob, submitted: float | None) -> None:
        self.job, self.submitted, self.inherited, self.worked = job, submitted, submitted is None, False


class BatchJobs:
    """Keeps `size` jobs in the queue. With `inherit`, jobs that are already there count towards that."""

    def __init__(self, size: int, *, inherit: bool) -> None:
        self._slots = [_JobSlot() for _ in range(size)]
        self._inherit = inherit
        self._dismissed: set[str] = set()
        self._has_worked = False
        self._blocked_for: tuple[float, float] | None = None
        """The times of the first and the latest of the listings in a row in which no job could start."""
        self._awake_since: dict[str, float | None] = {}
        """For each job whose worker is silent, since when listings have shown that it is not suspended."""
        self._listed_at = 0.0
        self._most_jobs = size
        self._ending_since: float | None = None
        self._surplus_since: float | None = None
        self.to_cancel: set[str] = set()
        self.false_starts: list[FalseStart] = []
        """The jobs that have failed to start since a worker was last admitted."""

    @property
    def jobs(self) -> set[str]:
        return {slot.job.id for slot in self._slots if slot.job}

    @property
    def silent(self) -> set[str]:
        return self.jobs & self._awake_since.keys()

    @property
    def all_slots_failed(self) -> bool:
        return bool(self._slots) and all(slot.false_starts >= FALSE_STARTS for slot in self._slots)

    def vacancies(self, now: float) -> int:
        room = max(0, self._most_jobs - len(self.jobs))
        return 0 if self.all_slots_failed else min(room, len(self._vacant(now)))

    def wind_down(self, idle: Collection[str], unplaced: int | None, now: float, *, draining: bool) -> None:
        """Give up the jobs that will get no more trials, since a run's last simulations may take a day.

        Of the `idle` and waiting ones, one stays for each `unplaced` trial. That is None if more follow.
        """
        if unplaced is None or self._ending_since is None:
            self._ending_since = None if unplaced is None else now
        if not draining and (self._ending_since is None or now - self._ending_since < SPARE_SECONDS):
            self._most_jobs = len(self._slots)
            return
        spare = 0 if draining else unplaced or 0
        unused = self._unused(idle)
        self._most_jobs = len(self.jobs) - len(unused) + spare
        self._give_up(unused[spare:], now)

    def follow_demand(self, idle: Collection[str], now: float, *, wanted: int, allowed: int) -> None:
        """Submit up to the `wanted` number of jobs, within the number `allowed`, and give up spare ones."""
        surplus = self._surplus(idle, wanted)
        if not surplus or self._surplus_since is None:
            self._surplus_since = now if surplus else None
        elif now - self._surplus_since >= SPARE_SECONDS:
            self._give_up(surplus, now)
        # A job with a task goes only after a resume with lower limits.
        unused = self._unused(idle)
        in_use = [slot for slot in self._slots if slot.job and slot not in unused]
        self._give_up([*in_use, *unused][allowed:], now)
        # The slots that stay keep their false starts, so that jobs which always fail stop the run.
        self._most_jobs = min(wanted, allowed)
        size = max(1, self._most_jobs, len(self.jobs))
        self._slots.sort(key=lambda slot: (slot.job is None, slot.due))
        self._slots = [*self._slots[:size], *(_JobSlot() for _ in range(size - len(self._slots)))]

    def spare(self, idle: Collection[str], wanted: int) -> int:
        """Return how many jobs have no task, and are not among the `wanted` number."""
        return len(self._surplus(idle, wanted))

    def hold_back(self) -> None:
        """Submit no job until `follow_demand` or `wind_down` says how many."""
        self._most_jobs = 0

    def unproven(self) -> list[str]:
        """Return the jobs that this execution submitted, and that have given no worker yet."""
        return [slot.job.id for slot in self._slots if slot.job and not (slot.worked or slot.inherited)]

    def submitted(self, job_id: str, now: float) -> None:
        if slots := self._vacant(now):
            slots[0].fill(ListedJob(job_id, "queued"), now)
        else:
            self.dismiss(job_id, now)

    def reconcile(
        self,
        listed: Mapping[str, ListedJob],
        now: float,
        *,
        started: Collection[str] = (),
        connected: Collection[str] = (),
    ) -> None:
        """Update the slots from a listing made after the last submission.

        The `started` jobs are the unproven ones that had a log before the listing was made.
        """
        for slot in self._slots:
            if slot.job is None:
                continue
            if found := listed.get(slot.job.id):
                slot.job, slot.submitted = found, None
                self._judge(slot, found, now, has_run=found.id in started)
            elif slot.job.id in connected and slot.job.id not in self._awake_since:
                continue  # Its worker is better evidence than a listing.
            elif slot.submitted is None or slot.job.id in started or now - slot.submitted > _LISTING_LAG:
                self._vacate(slot, now, FalseStart(slot.job.id))
        alive = {job.id: job for job in listed.values() if job.state not in ("ending", "ended")}
        strays = [alive[job_id] for job_id in alive.keys() - self.jobs - self._dismissed]
        for job in sorted(strays, key=lambda job: (job.state not in ("running", "suspended"), int(job.id))):
            if self._inherit and (slots := self._vacant(now)):
                slots[0].fill(job, None)
            else:
                self._dismissed.add(job.id)
        self._inherit = True
        self.to_cancel = self._dismissed & alive.keys()
        self._note_waits(listed, now)

    def note_admission(self, job_id: str, fault: str | None, now: float) -> None:
        """Note a job's admission, or its `fault`. A fault pauses the slot, as a new job would repeat it.

        Once some job has worked, a fault may pass, as when a file server restarts, so it takes several.
        """
        if (slot := self._slot_of(job_id)) is None:
            return
        if fault is None:
            slot.worked, slot.false_starts, slot.submitted = True, 0, None
            self._has_worked, self._blocked_for = True, None
            self.false_starts.clear()
        else:
            slot.faults = [*(at for at in slot.faults if now - at < RETRY_PAUSE), now]
            slot.worked, slot.false_starts = False, len(slot.faults) - 1 if self._has_worked else FALSE_STARTS
            self._vacate(slot, now, FalseStart(job_id, LEFT_OUT, fault))
            self.dismiss(job_id, now)

    def dismiss(self, job_id: str, now: float) -> None:
        if slot := self._slot_of(job_id):
            self._vacate(slot, now, FalseStart(job_id, "fell silent at start-up"))
        self._dismissed.add(job_id)
        self.to_cancel.add(job_id)

    def may_be_suspended(self, job_id: str, *, silent: bool) -> bool:
        """Note whether a job's worker is silent. If so, return True until listings rule out a suspension."""
        if not silent or job_id not in self.jobs:
            self._awake_since.pop(job_id, None)
            return False
        since = self._awake_since.setdefault(job_id, None)
        return since is None or self._listed_at - since < _WAKING_SECONDS

    def blocked(self) -> list[ListedJob]:
        """Return the jobs, if all of them have been held or impossible for so long that the run must stop."""
        jobs = [slot.job for slot in self._slots if slot.job]
        hopeless = not self._has_worked and all(job.state == "impossible" for job in jobs)
        first, latest = self._blocked_for or (0.0, 0.0)
        return jobs if latest - first > (IMPOSSIBLE_PATIENCE if hopeless else PATIENCE) else []

    def awaited(self, connected: Collection[str]) -> str | None:
        """Return a text for the display that says why some jobs have no worker at work."""
        absent = [
            job
            for job in (slot.job for slot in self._slots if slot.job)
            if job.id not in connected or (job.id in self._awake_since and job.state == "suspended")
        ]
        counts: Counter[str] = Counter()
        for state, text in _SHOWN_STATES.items():
            jobs = [job for job in absent if job.state == state]
            reasons = sorted({job.reason for job in jobs if job.reason and state != "running"})
            counts[f"{text} ({', '.join(reasons[:3])})" if reasons else text] = len(jobs)
        counts["failed to start"] = sum(s.false_starts >= FALSE_STARTS for s in self._slots if not s.job)
        return ", ".join(f"{n} job{'' if n == 1 else 's'} {text}" for text, n in counts.items() if n) or None

    def _judge(self, slot: _JobSlot, job: ListedJob, now: float, *, has_run: bool) -> None:
        """Vacate the slot if its job is listed, but will give no worker from here on."""
        # A script that exits with a code such as Grid Engine's 99 is requeued, over and over.
        requeued = has_run and not slot.worked and job.state == "queued"
        if job.state == "stuck" or requeued:
            self._dismissed.add(job.id)
            what = "was requeued at start-up" if requeued else "could not be started"
            self._vacate(slot, now, FalseStart(job.id, what, "" if requeued else job.reason))
        elif slot.worked and job.state == "queued" and job.reason == "BeginTime":
            # Slurm holds a job for two minutes after requeueing it, and a new one can start at once.
            self.dismiss(job.id, now)
        # An ending job that never worked is kept, because its log may not be there yet.
        elif job.state == "ended" or (job.state == "ending" and slot.worked):
            self._vacate(slot, now, FalseStart(job.id, reason=job.reason))

    def _note_waits(self, listed: Mapping[str, ListedJob], now: float) -> None:
        self._listed_at = now
        for job_id, since in self._awake_since.items():
            suspended = job_id in listed and listed[job_id].state == "suspended"
            self._awake_since[job_id] = None if suspended else now if since is None else since
        states = {slot.job.state for slot in self._slots if slot.job}
        if states and states <= {"held", "impossible"}:
            self._blocked_for = (self._blocked_for[0] if self._blocked_for else now, now)
        else:
            self._blocked_for = None

    def _unused(self, idle: Collection[str]) -> list[_JobSlot]:
        """Return the slots whose jobs have no task, starting with those that could take one at once."""
        unused = [slot for slot in self._slots if slot.job and (slot.job.id in idle or not slot.may_simulate)]
        return sorted(unused, key=lambda slot: not slot.worked)

    def _surplus(self, idle: Collection[str], wanted: int) -> list[_JobSlot]:
        """Return the slots of the spare jobs. Queued jobs keep their places while any task lacks a job."""
        unused = self._unused(idle)
        needed = max(0, wanted - len(self.jobs) + len(unused))
        return unused[needed:] if sum(slot.worked for slot in unused) >= needed else []

    def _give_up(self, slots: list[_JobSlot], now: float) -> None:
        for slot in slots:
            if job := slot.job:
                slot.job = None  # It is no false start.
                self.dismiss(job.id, now)

    def _vacant(self, now: float) -> list[_JobSlot]:
        return [slot for slot in self._slots if slot.job is None and slot.due <= now]

    def _slot_of(self, job_id: str) -> _JobSlot | None:
        return next((slot for slot in self._slots if slot.job and slot.job.id == job_id), None)

    def _vacate(self, slot: _JobSlot, now: float, false_start: FalseStart) -> None:
        """Empty the slot, and record the `false_start` unless its job has worked."""
        if not slot.worked:
            slot.false_starts += 1
            slot.due = now + (RETRY_PAUSE if slot.false_starts >= FALSE_STARTS else 0)
            self.false_starts.append(false_start)
        slot.job = None
