"""Which changes of a problem leave a run's designs and results usable."""

from collections.abc import Sequence

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Choice, Problem, Variable


def includes(new: Variable, old: Variable) -> bool:
    """Return whether `new` is the variable `old`, but for having more values."""
    if (new.type, new.unit, new.count) != (old.type, old.unit, old.count):
        return False
    if isinstance(new, Choice) or isinstance(old, Choice):
        # To Python 1 equals true, which a template would write differently.
        values = {(isinstance(value, bool), value) for value in map(new.level, range(new.level_count))}
        return all(
            (isinstance(value, bool), value) in values for value in map(old.level, range(old.level_count))
        )
    if new.scale != old.scale or (new.level_count and not old.level_count):
        return False
    samples = [*old.rounded_bounds, *([old.level(1)] if old.level_count else [])]
    return all(new.snap(value) == value for value in samples)


def unusable_results(old: Problem, new: Problem, evaluations: Sequence[Evaluation]) -> str | None:
    """Return why `new` can't judge the results that `old` has judged, or None if it can."""
    results = [each.outcome.outputs for each in evaluations if each.outcome.status == "ok"]
    used = {*old.required_outputs, *old.formula_set.outputs}
    for name in (*new.required_outputs, *new.formula_set.outputs):
        if name not in used and (count := sum(name not in outputs for outputs in results)):
            return f"the output {name!r} is missing from {count:,} of its {len(results):,} results"
    good = [each for each in evaluations if each.status == "ok"]
    if good and all(new.rejudged(each).status != "ok" for each in good):
        return f"every result would fail ({new.rejudged(good[0]).reason})"
    return None
