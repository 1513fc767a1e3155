"""What a start table and an earlier run are both read into."""

from dataclasses import dataclass

from mpp_dist.evaluation import Design, Outcome
from mpp_dist.terminal import listing

_ROW_FATES = {
    "start rows out of bounds": "left out, since they lie outside this study's variables: {}; "
    "widen the bounds, refine the steps or add the choices to use them",
    "start rows of totals": "left out, since they sum up other rows: {}; "
    "change the label of one that is a design",
    "start rows not valid": "left out, with any results, since `valid` refuses them: {}",
    "start rows break a limit": "left out, since no design that breaks a limit on a formula of variables is "
    "simulated: {}; correct them, or ease the limit",
    "start rows lack an output": "simulated again: {}; fill in the outputs to save those simulations",
    "start rows failed": "counted as failed, and their outputs ignored: {}; "
    "clear the status and outputs of a row to have it simulated again",
    "start rows unfinished": "their outputs ignored, since those simulations didn't finish: {}",
    "start status unknown": "simulated again, since they may have failed: {}; "
    "write ok or failed in that column, or remove it",
    "start rows implausible": "counted as failed: {}; "
    "if a value is real, give the output a `plausible` range that includes it",
    "start rows repeated": "a repeated design counts once, and a result beats a failure: {}",
    "start rows disagree": "simulated again, since one design has different results: {}; "
    "keep one row of each to save those simulations",
}


@dataclass(frozen=True)
class Entry:
    """A design to start from, its outcome if it has one, and where it stood, for messages."""

    place: str
    design: Design
    outcome: Outcome | None


class StartWarnings:
    """Collects what was done with the rows that weren't taken as they stand, as one warning for a cause."""

    def __init__(self) -> None:
        self._details: dict[str, list[str]] = {}
        self._rows: dict[str, list[str]] = {}

    def add(self, cause: str, detail: str) -> None:
        self._details.setdefault(cause, []).append(detail)

    def add_row(self, cause: str, place: str, why: str | None = None) -> None:
        self._rows.setdefault(cause, []).append(f"{place} ({why})" if why else place)

    def by_cause(self, source: str) -> dict[str, str]:
        fates = {cause: [_ROW_FATES[cause].format(listing(rows))] for cause, rows in self._rows.items()}
        return {cause: f"{source}: {'; '.join(parts)}" for cause, parts in (self._details | fates).items()}
