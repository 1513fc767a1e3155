"""What the page says about single designs: which the user queued, and which repeat or confirm others."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mpp_dist.evaluation import Design, Estimate, Evaluation
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import Request
from mpp_dist.problem import Problem
from mpp_dist.results.result import Result
from mpp_dist.results.uncertainty.confirmation import samples_needed, verdicts

MAX_WAITING = 50

_USUAL_SAMPLES = 10


def queued_by_user(history: History) -> tuple[set[int], list[Design]]:
    """Return the ids of the trials that `mpp add` asked for, and its first designs with no result yet."""
    asked: Counter[object] = Counter()
    problem, ids = history.study.problem, set()
    for step in history.inputs:
        if step.kind == "add":
            asked |= Counter(Request(design).settled(problem).key for design in step.content[0])
        elif step.kind == "queue" and step.content[1]:
            asked.update(each.settled(problem).key for each in step.content[0] if each.confirms is None)
        elif asked and step.kind == "step" and (trial := step.content[0]) and trial.confirms is None:
            key = Request.like(trial, problem).key
            if asked[key]:
                asked[key] -= 1
                ids.add(trial.id)
    waiting = [trial.design for trial in history.pending.values() if trial.id in ids] + history.added.plain
    waiting += [request.design for request in history.added.requests if request.confirms is None]
    return ids, waiting[:MAX_WAITING]


def usual_samples(problem: Problem) -> int | None:
    """Return how many samples the page offers for a confirmation, or None if nothing varies."""
    asked = [samples_needed(each.probability) for each in problem.constraints.values() if each.probability]
    return max(asked, default=_USUAL_SAMPLES) if problem.noise or problem.scatters else None


def relations(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    """Return each estimate's repeats, what each sample confirms, and what the confirmations counted."""
    repeats = {each.id: each.repeats for each in evaluations if isinstance(each, Estimate) and each.repeats}
    confirms = {each.id: each.confirms for each in evaluations if each.confirms}
    return {
        "repeatsOf": repeats,
        "confirms": confirms,
        "originals": confirms | {repeat: first for first, ids in repeats.items() for repeat in ids},
    }


def confirmations(result: Result) -> dict[int, Any]:
    """Return, by a confirmed design's id, how often its samples kept each limit, and their means."""
    problem, found = result.problem, {}
    for design_id, counted in result.confirmations.items():
        decided = verdicts(problem, counted)
        held = {
            name: counted.least(problem, name).text(each.probability)
            for name, each in problem.constraints.items()
        }
        means = {name: counted.outputs[name] for name in problem.objectives if name in counted.outputs}
        found[design_id] = {
            "samples": counted.samples,
            "failed": counted.failed,
            "limits": [
                {"name": name, "held": text, "verdict": decided.get(name)} for name, text in held.items()
            ],
            "means": [{"name": name, "mean": each.mean, "error": each.error} for name, each in means.items()],
        }
    return found
