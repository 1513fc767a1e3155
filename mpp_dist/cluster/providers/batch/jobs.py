"""Decides which jobs to submit and to cancel. It does no I/O: listings and the time are passed in."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mpp_dist.cluster.providers.batch.systems import ListedJob

FALSE_STARTS = 3
RETRY_PAUSE = 600.0
"""Seconds until a job slot whose jobs keep failing is tried again, while the others keep the run going."""
_LISTING_LAG = 30.0
"""Seconds for which a new job may be missing from a listing, unless its log shows that it has run."""


class FalseStart(NamedTuple):
    """A job that never became a fit worker. `fault` is the reason, if we know it."""

    id: str
    fault: str | None = None


@dataclass
class _JobSlot:
    """A place for one job at a time. When that job ends, a new one is submitted for the place."""

    job: ListedJob | None = None
    submitted: float | None = None
    """When the job was submitted. It is None once the job has been listed or its worker admitted."""
    worked: bool = False
    false_starts: int = 0
    due: float = 0.0


class BatchJobs:
    """Keeps `size` jobs in the queue. With `inherit`, jobs that are already there count towards that."""

    def __init__(self, size: int, *, inherit: bool) -> None:
        self._slots = [_JobSlot() for _ in range(size)]
        self._inherit = inherit
        self._dismissed: set[str] = set()
        self.to_cancel: set[str] = set()
        self.false_starts: list[FalseStart] = []
        """The jobs that have failed to start since a worker was last admitted."""

    @property
    def jobs(self) -> set[str]:
        return {slot.job.id for slot in self._slots if slot.job}

    @property
    def all_slots_failed(self) -> bool:
        return all(slot.false_starts >= FALSE_STARTS for slot in self._slots)

    def vacancies(self, now: float) -> int:
        return 0 if self.all_slots_failed else len(self._vacant(now))

    def unseen(self) -> list[str]:
        return [slot.job.id for slot in self._slots if slot.job and slot.submitted is not None]

    def submitted(self, job_id: str, now: float) -> None:
        if slots := self._vacant(now):
            slots[0].job, slots[0].submitted, slots[0].worked = ListedJob(job_id, "queued"), now, False

    def reconcile(
        self, listed: Mapping[str, ListedJob], now: float, *, started: Collection[str] = ()
    ) -> None:
        """Update the slots from a listing made after the last submission. The `started` jobs have a log."""
        for slot in self._slots:
            if slot.job is None:
                continue
            if found := listed.get(slot.job.id):
                slot.job, slot.submitted = found, None
                # An ending job that never worked is kept, because its log may not be there yet.
                if found.state == "stuck" or (found.state == "ending" and slot.worked):
                    self._vacate(slot, now, "the batch system could not start it")
            elif slot.submitted is None or slot.job.id in started or now - slot.submitted > _LISTING_LAG:
                self._vacate(slot, now)
        alive = {job.id: job for job in listed.values() if job.state != "ending"}
        strays = [alive[job_id] for job_id in alive.keys() - self.jobs - self._dismissed]
        for job in sorted(strays, key=lambda job: (job.state != "running", int(job.id))):
            if self._inherit and (slots := self._vacant(now)):
                slots[0].job, slots[0].submitted, slots[0].worked = job, None, False
            else:
                self._dismissed.add(job.id)
        self._inherit = True
        self.to_cancel = self._dismissed & alive.keys()

    def note_admission(self, job_id: str, fault: str | None, now: float) -> None:
        """Note a job's admission, or its `fault`. A fault pauses the slot, as a new job would repeat it."""
        if (slot := self._slot_of(job_id)) is None:
            return
        if fault is None:
            slot.worked, slot.false_starts, slot.submitted = True, 0, None
            self.false_starts.clear()
        else:
            slot.worked, slot.false_starts = False, FALSE_STARTS
            self.dismiss(job_id, now, fault)

    def dismiss(self, job_id: str, now: float, fault: str | None = None) -> None:
        if slot := self._slot_of(job_id):
            self._vacate(slot, now, fault)
        self._dismissed.add(job_id)
        self.to_cancel.add(job_id)

    def awaited(self, connected: Collection[str]) -> str | None:
        """Return a text for the display that says why some jobs have no worker yet."""
        absent = [slot.job for slot in self._slots if slot.job and slot.job.id not in connected]
        empty = [slot for slot in self._slots if not slot.job]
        counts = Counter(job.state for job in absent)
        reasons = ", ".join(sorted({job.reason for job in absent if job.state == "queued" and job.reason}))
        parts = {
            f"waiting in the queue{f' ({reasons})' if reasons else ''}": counts["queued"],
            "starting": counts["running"],
            "failed to start": sum(slot.false_starts >= FALSE_STARTS for slot in empty),
        }
        texts = [f"{n} job{'' if n == 1 else 's'} {text}" for text, n in parts.items() if n]
        return ", ".join(texts) or None

    def _vacant(self, now: float) -> list[_JobSlot]:
        return [slot for slot in self._slots if slot.job is None and slot.due <= now]

    def _slot_of(self, job_id: str) -> _JobSlot | None:
        return next((slot for slot in self._slots if slot.job and slot.job.id == job_id), None)

    def _vacate(self, slot: _JobSlot, now: float, fault: str | None = None) -> None:
        assert slot.job is not None
        if slot.job.state == "stuck":
            self._dismissed.add(slot.job.id)
        if not slot.worked:
            slot.false_starts += 1
            slot.due = now + (RETRY_PAUSE if slot.false_starts >= FALSE_STARTS else 0)
            self.false_starts.append(FalseStart(slot.job.id, fault))
        slot.job = None
