"""Sets runs side by side: their fronts, their progress on one scale, and how their studies differ."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Array, Choice, Problem
from mpp_dist.problem.scoring import is_non_dominated
from mpp_dist.report.columns import MAX_TEXT
from mpp_dist.report.progress import EXACT_OBJECTIVES, cost_marks, hypervolumes
from mpp_dist.results.pick import compromise, shares, side_by_side
from mpp_dist.results.result import Result
from mpp_dist.results.uncertainty.figures import item_errors, legend, output_label
from mpp_dist.terminal import listing, number, shortened

MAX_RUNS = 8
_MAX_DIFFERENCES = 60
_MAX_POINTS = 2000
_MAX_COLUMNS = 100

_SHOWN_TABLES = (
    *("budget", "seed", "search", "stop", "baseline", "variables", "objectives", "constraints", "units"),
    *("formulas", "noise", "uncertain", "fidelities", "gradients"),
)
"""Other tables may hold a password or a licence, so the page says only that they differ."""
_JUDGING_TABLES = ("constraints", "formulas", "curves", "noise", "uncertain")
_SIMULATING_TABLES = ("simulation", "stages", "outputs", "fidelities")


def comparison_data(results: Sequence[Result]) -> dict[str, Any]:
    """Return what the page shows. Raise StudyError if the runs have no objective in common."""
    if len(results) > MAX_RUNS:
        raise StudyError(f"{len(results)} runs are too many to tell apart; compare up to {MAX_RUNS}")
    labels = _labels(results)
    objectives = _shared_objectives(results, labels)
    columns = _shared_columns(results, objectives)
    differences = _differences(results)
    compromises = [compromise(result.problem, result.front) if result.front else None for result in results]
    legends = [
        legend(result.problem, [each]) for result, each in zip(results, compromises, strict=True) if each
    ]
    runs = [
        {"label": label, "summary": result.summary(), "front": _front_data(result, columns), **scores}
        for label, result, scores in zip(labels, results, _scores(results, objectives), strict=True)
    ]
    return {
        "runs": runs,
        "objectives": objectives,
        "columns": columns,
        "estimated": len(objectives) > EXACT_OBJECTIVES,
        "cautions": list(_cautions(results, objectives, [key for key, _ in differences])),
        "differences": differences[:_MAX_DIFFERENCES],
        "moreDifferences": len(differences[_MAX_DIFFERENCES:]),
        "compromises": _compromise_rows(results, compromises),
        "legend": "\n".join(dict.fromkeys(line for text in legends for line in text.splitlines())),
    }


def _labels(results: Sequence[Result]) -> list[str]:
    """Return the shortest ends of the runs' paths that tell them apart."""
    paths = [result.directory.parts for result in results]
    for length in range(1, max(map(len, paths)) + 1):
        labels = ["/".join(path[-length:]) for path in paths]
        if len(set(labels)) == len(labels):
            return labels
    twice = next(result.directory for result in results if paths.count(result.directory.parts) > 1)
    raise StudyError(f"{twice} is given twice; name each run once")


def _goal(problem: Problem, name: str) -> str:
    unit = problem.unit(name)
    return f"{problem.objectives[name]} {output_label(problem, name)}" + (f" ({unit})" if unit else "")


def _shared_objectives(results: Sequence[Result], labels: Sequence[str]) -> list[str]:
    """Return the objectives that have the same name, goal, statistic and unit in every run."""
    goals = [{name: _goal(result.problem, name) for name in result.problem.objectives} for result in results]
    if shared := [name for name, goal in goals[0].items() if all(each.get(name) == goal for each in goals)]:
        return shared
    found = "; ".join(
        f"{label}: {listing(list(each.values())) or 'none'}"
        for label, each in zip(labels, goals, strict=True)
    )
    raise StudyError(f"the runs have no objective in common ({found}); write a report for each")


def _shared_columns(results: Sequence[Result], objectives: Sequence[str]) -> list[dict[str, Any]]:
    """Return the objectives, and the constrained outputs and numeric variables that all the runs have."""

    def meanings(problem: Problem) -> dict[str, tuple[str, str | None]]:
        flat = problem.flat
        numeric = [name for name, variable in flat.variables.items() if not isinstance(variable, Choice)]
        return {
            name: (output_label(problem, name), flat.unit(name)) for name in (*flat.output_names, *numeric)
        }

    first, *others = (meanings(result.problem) for result in results)
    shared = [name for name in first if all(each.get(name) == first[name] for each in others)]
    senses = {name: results[0].problem.objectives[name] for name in objectives}
    return [
        {"name": name, "label": first[name][0], "unit": first[name][1], "sense": senses.get(name)}
        for name in list(dict.fromkeys([*objectives, *shared]))[:_MAX_COLUMNS]
    ]


def _front_data(result: Result, columns: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the front's ids, and its values and errors in the order of the columns."""
    places = np.linspace(0, len(result.front) - 1, min(len(result.front), _MAX_POINTS)).round().astype(int)
    front = [result.front[place] for place in places]
    rows = [each.outputs | each.design for each in map(result.problem.flatten, front)]
    errors = [item_errors(result.problem, each) for each in front]
    return {
        "ids": [each.id for each in front],
        "values": [[row[column["name"]] for row in rows] for column in columns],
        "errors": [[each.get(column["name"]) for each in errors] for column in columns],
    }


def _scores(results: Sequence[Result], objectives: Sequence[str]) -> list[dict[str, Any]]:
    """Return each run's curve of progress, and how many of its front's designs no run dominates.

    The curve is the hypervolume as a share of that of all fronts together, or one objective's best value.
    """
    problem = results[0].problem
    signs = np.array([problem.signs[list(problem.objectives).index(name)] for name in objectives])

    def costs(designs: Sequence[Evaluation]) -> Array:
        rows = [[design.outputs[name] for name in objectives] for design in designs]
        signed: Array = np.array(rows, dtype=float).reshape(-1, len(objectives)) * signs
        return signed

    fronts = [costs(result.front) for result in results]
    if not len(joint := np.vstack(fronts)):
        return [{"curve": None, "unbeaten": 0}] * len(results)
    unbeaten = np.split(is_non_dominated(joint), np.cumsum([len(front) for front in fronts])[:-1])
    feasible = [{each.id: each for each in result.estimates if each.feasible} for result in results]
    arrived = [
        costs([designs[each.id] for each in result.history.evaluations if each.id in designs])
        for result, designs in zip(results, feasible, strict=True)
    ]
    # One call scales all the runs alike, even along an objective in which the fronts are flat.
    *scaled, scaled_joint = np.split(
        shares(np.vstack([*arrived, joint]), joint), np.cumsum([len(each) for each in arrived])
    )
    whole = hypervolumes(scaled_joint, np.array([len(joint)]))[0] if len(objectives) > 1 else 1
    scores = []
    for index, result in enumerate(results):
        curve = None
        if feasible[index]:
            marks = cost_marks(result.history.evaluations, feasible[index])
            if len(objectives) > 1:
                values = hypervolumes(scaled[index], marks.known) / whole
            else:
                values = signs[0] * np.minimum.accumulate(arrived[index][:, 0])[marks.known - 1]
            curve = {"costs": marks.costs.tolist(), "values": values.tolist()}
        scores.append({"curve": curve, "unbeaten": int(unbeaten[index].sum())})
    return scores


def _settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _differences(results: Sequence[Result]) -> list[tuple[str, list[str]]]:
    """Return each key whose value is not the same in all the studies, with its text for each run."""
    studies = [dict(_settings(result.study.as_table())) for result in results]
    rows = []
    for key in dict.fromkeys(key for study in studies for key in study if key != "name"):
        values = [study.get(key) for study in studies]
        if all(value == values[0] for value in values):
            continue
        if key.partition(".")[0] in _SHOWN_TABLES:
            texts = [shortened(json.dumps(value, ensure_ascii=False), MAX_TEXT) for value in values]
        else:
            texts = [f"as in run {values.index(value) + 1}" for value in values]
            texts = [
                "its own" if values.index(value) == run else texts[run] for run, value in enumerate(values)
            ]
        rows.append(
            (key, ["–" if value is None else text for value, text in zip(values, texts, strict=True)])
        )
    return rows


def _cautions(results: Sequence[Result], objectives: Sequence[str], keys: Sequence[str]) -> Iterator[str]:
    """Yield the reasons why a better front need not mean a better search or better designs."""
    tables = {key.partition(".")[0] for key in keys}
    if any(len(result.problem.objectives) > len(objectives) for result in results):
        yield f"The objectives differ, so the runs are compared only in {listing(objectives)}."
    if tables & {*_JUDGING_TABLES} or any(
        each.problem.scatters != results[0].problem.scatters for each in results
    ):
        yield "The runs judge designs differently, so one on a run's front may be infeasible in another."
    if tables & {*_SIMULATING_TABLES}:
        yield "The simulations are set up differently, so one design may give other outputs or cost more."
    if any(result.history.imported for result in results):
        yield "Imported results count for a run's front, and add nothing to its cost."


def _compromise_rows(results: Sequence[Result], designs: Sequence[Evaluation | None]) -> list[list[str]]:
    """Return the table of `mpp pick`, with a column for each run's compromise."""
    rows: dict[tuple[str, str], list[str]] = {}
    for run, (result, design) in enumerate(zip(results, designs, strict=True)):
        parent = ""
        for label, value in side_by_side(result.problem, [design], result.confirmations) if design else ():
            # An indented row belongs to the one above, and so is not named by its label alone.
            parent = parent if label.startswith(" ") else label
            rows.setdefault((parent, label), ["–"] * len(results))[run] = number(value)
    parents = list(dict.fromkeys(parent for parent, _ in rows))
    places = {parent: place for place, parent in enumerate(parents)}
    return [[key[1], *rows[key]] for key in sorted(rows, key=lambda key: places[key[0]])]
