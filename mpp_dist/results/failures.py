"""Failures grouped by their cause."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from mpp_dist.evaluation import Evaluation

# Exit codes and signals tell causes apart. Other numbers differ from one design to the next.
_NUMBER = re.compile(r"(?<![\w.])(?<!code )(?<!exit )(?<!signal )[-+]?\d+(?:\.\d*)?(?:[eEdD][-+]?\d+)?")


@dataclass(frozen=True)
class Cause:
    """Failures whose reasons differ only in their numbers. `text` is the first one's reason."""

    text: str
    evaluations: list[Evaluation]


def causes(evaluations: Iterable[Evaluation]) -> list[Cause]:
    """Return the causes of the failed and timed-out evaluations, the most frequent first."""
    groups: dict[str, Cause] = {}
    for evaluation in evaluations:
        if evaluation.status != "ok":
            text = (evaluation.reason or evaluation.status).partition("\n")[0]
            groups.setdefault(_NUMBER.sub("#", text), Cause(text, [])).evaluations.append(evaluation)
    return sorted(groups.values(), key=lambda cause: -len(cause.evaluations))
