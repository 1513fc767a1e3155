"""Resuming a run: what may change between two executions."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Trial
from mpp_dist.journal.changes import changed_files, differences, result_settings
from mpp_dist.journal.history import History
from mpp_dist.journal.labels import mislabelled
from mpp_dist.journal.queues import Request, cost_of
from mpp_dist.problem import Choice, Problem, Variable
from mpp_dist.problem.tables.catalogues import by_part, reordered
from mpp_dist.results.points import point_lists, possible_items
from mpp_dist.study import Study
from mpp_dist.terminal import counted, listing
from mpp_dist.warm_start.start import check_baseline

_FIXED = ("search", "seed")
_CRITERIA = (
    "variables",
    "objectives",
    "constraints",
    "formulas",
    "noise",
    "uncertain",
    "fidelities",
    "gradients",
)
_SHOWN = 10


def resumed_study(history: History, study: Study, directory: Path) -> Study:
    """Return `study` as it applies to the run in `history`. Raise StudyError if it is a different study.

    Limits, formulas, curves, noise, scatter and gradients may change, and variables may gain values.
    """
    old = history.study.as_table()
    new = {"seed": old["seed"]} | study.as_table()
    # No proposal is computed again, so the effort of the later ones is free to change.
    old["search"] = old["search"] | {"effort": new["search"]["effort"]}
    before, after = history.study.problem, study.problem
    widened = {
        name
        for name, v in before.variables.items()
        if name in after.variables and includes(after.variables[name], v)
    }
    limited = before.constraints.keys() & after.constraints.keys()

    def fixed(table: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
        variables = {name: by_part(each) for name, each in table["variables"].items() if name not in widened}
        limits = {name: entry for name, entry in table["constraints"].items() if name in limited}
        kinds = {
            name: {k: v for k, v in entry.items() if k in ("unit", "count")} for name, entry in limits.items()
        }
        inputs = {name: {"mean": each.mean, "unit": each.unit} for name, each in problem.uncertain.items()}
        declared = {"variables": variables, "uncertain": inputs, "constraints": kinds}
        return declared | {"objectives": problem.objectives} | {key: table[key] for key in _FIXED}

    start_anew = (
        "choose a new directory (--dir). To reuse its simulations\n"
        f"there, add to the study:\n  [start]\n  from = {json.dumps(str(directory), ensure_ascii=False)}"
    )
    if changes := list(differences(fixed(old, before), fixed(new, after))):
        same_problem = all(change.startswith(("search", "seed")) for change in changes)
        other = "with other search settings" if same_problem else "of another problem"
        listed = "".join(f"  {change}\n" for change in _truncated(changes))
        raise StudyError(
            f"{directory} holds a run {other}:\n{listed}"
            "A resume accepts changed limits, formulas and curves, wider bounds, finer steps and more "
            "choices.\n"
            f"Undo the change to resume it, or {start_anew}"
        )
    if change := _changed_points(history, study):
        raise StudyError(
            f"{directory} holds a run with other points: {change}. Its results can't be compared with new "
            "ones.\nUndo the change to resume it, or choose a new directory (--dir)."
        )
    if fault := mislabelled(history, after):
        raise StudyError(f"{directory} can't be resumed with this change: {fault}.\nOr else {start_anew}")
    # The recorded tables keep their order, on which the search's state depends.
    ordered = ("variables", "objectives", "constraints", "uncertain")
    tables = {key: _in_order(new[key], old[key]) for key in ordered if key in new}
    for name, entry in tables["variables"].items():
        order = old["variables"][name].get("choices", [None])
        if set(entry.get("choices", ())) == set(order):
            tables["variables"][name] = reordered(entry, order)
    tables |= {key: old[key] for key in _FIXED}
    # A level's cost may have changed, and with it what the trials that are still to finish will cost.
    owed = cost_of(history.pending.values(), after) + history.added.cost(after)
    least = history.budget._replace(reserved=owed).committed if after.fidelities else history.budget.committed
    study = study.replace(**tables, budget=max(study.budget, least))
    if problem_changes(history, study):
        if fault := unusable_results(before, study.problem, history.evaluations):
            raise StudyError(
                f"{directory} can't be judged by the changed problem: {fault}. Correct the study, or have "
                f"`mpp reread` read that output first.\nOr else {start_anew}"
            )
        imported = [each.design for each in history.evaluations if each.imported]
        charged = [each.design for each in history.trials if not after.is_coarse(each.fidelity)]
        study.check_runnable(imported, [*charged, *history.added.plain])
    return study


def _changed_points(history: History, new: Study) -> str | None:
    """Return how the points of a stage or of an output differ, in their names or in their order."""
    old, results = history.study, [each for each in history.evaluations if not each.failed]
    if not results:
        return None

    def needed(study: Study) -> tuple[str, ...]:
        return (*study.problem.required_outputs, *study.problem.source_outputs)

    def points(study: Study) -> dict[str, list[str]]:
        stages = study.pipeline.values()
        names = {stage.name: list(filter(None, stage.points)) for stage in stages}
        if len(stages) == 1:
            found = {"the simulation": next(iter(names.values()))}
        else:
            found = {f"stage {name}": each for name, each in names.items()}
        for stage in stages:
            gives = stage.gives if stage.name else needed(study)
            found |= {f"output {name!r}": names[stage.name] for name in gives}
        return found

    before, after = points(old), points(new)
    for what, had in before.items():
        if (has := after.get(what, had)) != had:
            return f"{what} had {listing(had) or 'none'}, and now has {listing(has) or 'none'}"
    # Where a study doesn't say which stage gives an output, only the results show its points.
    for name, items in point_lists(old, results).items():
        if name in needed(new) and items not in possible_items(new, name):
            return f"output {name!r} had {listing(items)}, which no stage gives now"
    return None


def includes(new: Variable, old: Variable) -> bool:
    """Return whether `new` is the variable `old`, but for having more values."""
    if (new.type, new.unit, new.count) != (old.type, old.unit, old.count) or new.when not in (None, old.when):
        return False
    if new.by_item or old.by_item:
        return all(map(includes, new.items, old.items))
    if isinstance(new, Choice) and isinstance(old, Choice):
        # To Python 1 equals true, which a template would write differently.
        values = {(isinstance(value, bool), value) for value in new.choices}
        return all((isinstance(v, bool), v) in values and new.is_same_part(v, old) for v in old.choices)
    assert not isinstance(new, Choice) and not isinstance(old, Choice)
    if new.scale != old.scale or (new.level_count and not old.level_count):
        return False
    samples = [*old.rounded_bounds, *([old.level(1)] if old.level_count else [])]
    return all(new.snap(value) == value for value in samples)


def unusable_results(old: Problem, new: Problem, evaluations: Sequence[Evaluation]) -> str | None:
    """Return why `new` can't judge the results that `old` has judged, or None if it can."""
    results = [each.outcome.outputs for each in evaluations if each.outcome.status == "ok"]
    used, wanted = (
        [*each.required_outputs, *each.source_outputs, *(n.output for n in each.noise.values() if n.output)]
        for each in (old, new)
    )
    for name in wanted:
        if name not in used and (count := sum(name not in outputs for outputs in results)):
            return f"the output {name!r} is missing from {count:,} of its {len(results):,} results"
    good = [each for each in evaluations if each.status == "ok"]
    if good and all(new.rejudged(each).status != "ok" for each in good):
        return f"every result would fail ({new.rejudged(good[0]).reason})"
    return None


def problem_changes(history: History, study: Study) -> list[str]:
    """Return the changes under which the run's evaluations are judged again."""

    def criteria(of: Study) -> dict[str, Any]:
        table = of.problem.as_table()
        curves = {name: {"x": each.x, "y": each.y} for name, each in of.problem.measured_curves.items()}
        table["variables"] = {name: by_part(each) for name, each in table["variables"].items()}
        return {key: table.get(key, {}) for key in _CRITERIA} | {"curves": curves}

    changes = list(differences(criteria(history.study), criteria(study)))
    before = history.study.problem.measured_curves
    for name, curve in study.problem.measured_curves.items():
        if curve.measured and before.get(name, curve).measured != curve.measured:
            changes.append(f"curves.{name}.measured: now {counted(len(curve.measured.x), 'point')}")
    return _truncated(changes)


def due_baseline(history: History, study: Study, valid: Callable[[Design], bool] | None) -> list[Design]:
    """Return the study's baseline if the run has yet to simulate it. Raise StudyError if it may not."""
    trials: list[Trial | Evaluation] = [*history.trials, *history.evaluations]
    problem = study.problem
    known = (problem.settled(each.design) for each in trials if not problem.is_coarse(each.fidelity))
    if study.baseline is None or study.baseline in known:
        return []
    check_baseline(study, valid)
    return [study.baseline]


def _in_order(table: Mapping[str, Any], order: Iterable[str]) -> dict[str, Any]:
    return {name: table[name] for name in (*order, *table) if name in table}


def simulation_changes(history: History, study: Study, fingerprints: Mapping[str, str]) -> list[str]:
    """Return the changed settings and files that could make new simulations disagree with earlier ones."""
    levels = [each.problem.fidelities for each in (history.study, study)]
    old, new = ({name: each[name].values for name in levels[0] if name in levels[1]} for each in levels)
    keys = [
        *differences(result_settings(history.study), result_settings(study)),
        *differences(old, new, "fidelities."),
    ]
    files = changed_files(history.begin.get("fingerprints", {}), fingerprints)
    return _truncated([change.partition(": ")[0] for change in keys] + files)


def changed_stages(history: History, study: Study, fingerprints: Mapping[str, str]) -> list[str]:
    """Return the stages of which some earlier tasks can't be reused: the changed ones, and all after them."""
    recorded, before = history.begin.get("stages", {}), history.study.pipeline
    changed: list[str] = []
    for name, stage in study.pipeline.items():
        old = before.get(name)
        is_same = old and (old.points, old.uses, old.needs) == (stage.points, stage.uses, stage.needs)
        if not is_same or recorded.get(name) != fingerprints.get(name) or set(stage.needs) & set(changed):
            changed.append(name)
    return changed


def _truncated(items: list[str]) -> list[str]:
    return items[:_SHOWN] + ([f"and {len(items) - _SHOWN} more"] if len(items) > _SHOWN else [])


def is_settled(evaluation: Evaluation, problem: Problem) -> bool:
    """Return whether another simulation would tell nothing new. A screen's limit may have been eased."""
    if evaluation.status == "screened":
        return problem.breaks_a_limit(evaluation.outputs)
    return not evaluation.failed


def failed_designs(history: History) -> list[Request]:
    """Return the designs whose every simulation at a level has failed, and that are not being tried again.

    Those that break an exact limit are left out, as they would not be simulated.
    """
    problem = history.study.problem
    settled: list[Evaluation | Trial] = [each for each in history.evaluations if is_settled(each, problem)]
    seen = {Request.like(each, problem).key for each in (*settled, *history.pending.values())}
    requests = (Request.like(each, problem) for each in sorted(history.evaluations, key=lambda e: e.id))
    failed = {each.key: each for each in requests if each.key not in seen}
    return [each for each in failed.values() if not problem.formula_set.refusal(each.design)]
