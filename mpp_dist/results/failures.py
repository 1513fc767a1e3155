"""Failures, and results that are in doubt, grouped by their cause."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpp_dist.evaluation import Evaluation

# Codes tell causes apart. Other numbers, such as an iteration or a residual, differ between designs.
_CODE = (
    r"(?i:\b(?:\w*error|i?err(?:no)?|code|exit|signal|i?stat(?:us)?|message|msg|fatal|severe|warning|info|rc)"
    r"(?:\(\d+\))?(?: (?:number|no\.?))?)"
    # "error: 12 elements are distorted" has a count, and "error 0.03" a measurement.
    r"(?!: \d+ [a-z])[ :=#(\[]*-?\d+(?![.eEdD][-+]?\d|\d)"
    r"|\b[A-Z]{2,}-\d+"
)
_NUMBER = re.compile(rf"{_CODE}|(?<![\w.])(?P<number>[-+]?\d+(?:\.\d+)?(?:[eEdD][-+]?\d+)?)")


@dataclass(frozen=True)
class Cause:
    """Evaluations with one cause, and a text that is true of them all."""

    text: str
    evaluations: list[Evaluation]


def causes(evaluations: Iterable[Evaluation]) -> list[Cause]:
    """Return the causes of the failed and timed-out evaluations, the most frequent first.

    Reasons that differ only in numbers other than codes are one cause, as in "bad cell [17 to 940]".
    """
    groups: dict[str, list[Evaluation]] = {}
    for evaluation in evaluations:
        if evaluation.status != "ok":
            form = _NUMBER.sub(lambda found: "\n" if found["number"] else found[0], _reason(evaluation))
            groups.setdefault(form, []).append(evaluation)
    return _by_size(Cause(_with_numbers(form, group), group) for form, group in groups.items())


def doubts(evaluations: Iterable[Evaluation]) -> list[Cause]:
    """Return the causes of the warnings on successful evaluations, the most frequent first."""
    groups: dict[str, Cause] = {}
    for evaluation in filter(is_suspect, evaluations):
        for cause in evaluation.warnings:
            groups.setdefault(cause, Cause(cause, [])).evaluations.append(evaluation)
    return _by_size(groups.values())


def is_suspect(evaluation: Evaluation) -> bool:
    """Return whether the evaluation counts as a result, though there is a reason to doubt its outputs."""
    return evaluation.status == "ok" and bool(evaluation.warnings)


def _by_size(found: Iterable[Cause]) -> list[Cause]:
    return sorted(found, key=lambda cause: -len(cause.evaluations))


def _reason(evaluation: Evaluation) -> str:
    return (evaluation.reason or evaluation.status).partition("\n")[0]


def _with_numbers(form: str, group: Sequence[Evaluation]) -> str:
    """Replace each line break in `form` by the number that the reasons have there, or by their range."""
    rows = [list(filter(None, _NUMBER.findall(reason))) for reason in dict.fromkeys(map(_reason, group))]
    for column in zip(*rows, strict=True):
        values = sorted(dict.fromkeys(column), key=lambda text: float(text.lower().replace("d", "e")))
        span = f"[{values[0]} {'or' if len(values) == 2 else 'to'} {values[-1]}]"
        form = form.replace("\n", span if len(values) > 1 else values[0], 1)
    return form
