"""Decides which repeats or scattered copies `mpp confirm` has a run simulate."""

from dataclasses import dataclass

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import Request
from mpp_dist.problem.tables.scatter import scattered_copies

MAX_SAMPLES = 100_000


@dataclass(frozen=True)
class Confirm:
    """Asks for so many samples of a design in all. Sending it again therefore asks for nothing."""

    trial_id: int
    samples: int


def design_to_confirm(history: History, trial_id: int) -> Evaluation:
    """Return the first successful evaluation of a trial's design, or raise StudyError."""
    problem = history.study.problem
    if not (problem.noise or problem.scatters):
        raise StudyError(
            "the study has no [noise], scatter or [uncertain] input, so every sample would give the same "
            f"result; declare what varies and resume, or use `mpp rerun` to simulate trial {trial_id} again"
        )
    if trial_id in history.pending or history.promised.get(trial_id):
        raise StudyError(f"trial {trial_id} has no result yet; `mpp status` shows how far it is")
    if (given := next((each for each in history.evaluations if each.id == trial_id), None)) is None:
        raise StudyError(f"the run has no trial {trial_id}; `mpp export` lists the ids on the front")
    if not problem.is_nominal(given.design) or (given.confirms and problem.scatters):
        other = f"trial {given.confirms}" if given.confirms else "one that `mpp export` lists"
        raise StudyError(f"trial {trial_id} is a scattered copy, and no design to build; confirm {other}")
    design = problem.settled(given.design)
    same = (e for e in history.evaluations if e.status == "ok" and problem.settled(e.design) == design)
    if (first := min(same, key=lambda each: each.id, default=None)) is None:
        raise StudyError(
            f"trial {trial_id} has the status {given.status}; confirm one that `mpp export` lists"
        )
    return first


def further_copies(command: Confirm, history: History) -> list[Request]:
    """Return the requests that make up the samples, with those that were asked for before."""
    if not 1 <= command.samples <= MAX_SAMPLES:
        raise StudyError(f"samples must be from 1 to {MAX_SAMPLES:,}, got {command.samples:,}")
    study, first = history.study, design_to_confirm(history, command.trial_id)
    copies = scattered_copies(study.problem, first.design, command.samples, (study.seed or 0, first.id))
    return [Request(design, confirms=first.id) for design in copies[len(history.copies_asked(first.id)) :]]


def copies_waiting(history: History, trial_id: int) -> int:
    """Return how many of a design's samples are queued or pending."""
    queued = sum(each.confirms == trial_id for each in history.added.requests)
    return queued + sum(each.confirms == trial_id for each in history.pending.values())
