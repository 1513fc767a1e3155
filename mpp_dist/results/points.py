"""The two forms of an output with points: the list `stress`, and `stress_takeoff` and `stress_cruise`.

An evaluation has both, as formulas use the list and limits use the items. A table has only the items.
"""

from collections.abc import Container, Iterable

from mpp_dist.evaluation import Evaluation, Outputs
from mpp_dist.results.curves import without_outputs
from mpp_dist.study import Study, stage_outputs


def point_lists(study: Study, evaluations: Iterable[Evaluation]) -> dict[str, list[str]]:
    """Return the items' names for each output that these evaluations have at several points."""
    stages = [stage for stage in study.pipeline.values() if None not in stage.points]
    lists: dict[str, list[str]] = {}
    for outputs in (evaluation.outputs for evaluation in evaluations) if stages else ():
        for name, value in outputs.items():
            if isinstance(value, list) and name not in lists and name not in study.problem.formulas:
                for items in (stage.items(name) for stage in stages):
                    if all(item in outputs for item in items) and value == [outputs[item] for item in items]:
                        lists[name] = items
    return lists


def by_point(study: Study, evaluations: Iterable[Evaluation], *, gradients: bool = False) -> list[Evaluation]:
    """Return the evaluations without the lists whose items have names of their own.

    Gradients are large, and are read from the disk on demand, so they are left out unless asked for.
    """
    given = without_outputs(evaluations, () if gradients else gradient_outputs(study))
    return without_outputs(given, point_lists(study, given))


def gradient_outputs(study: Study) -> set[str]:
    """Return the outputs that hold derivatives, in both forms."""
    return stage_outputs.gradient_outputs(study.pipeline, study.problem)


def possible_items(study: Study | None, name: str) -> list[list[str]]:
    """Return an output's items in each stage that may give it, with none for a stage without points."""
    stages = list(study.pipeline.values()) if study else []
    if declared := [stage.items(name) for stage in stages if name in stage.gives]:
        return declared
    if any(name.endswith(f"_{point}") for stage in stages for point in stage.points if point):
        return []
    return [stage.items(name) for stage in [each for each in stages if each.is_open] or stages]


def items_among(study: Study | None, name: str, given: Container[str]) -> list[str]:
    """Return the items that make up an output of this study, or none if it is given whole.

    If the study doesn't say which stage gives the output, the names that are `given` decide.
    """
    choices = possible_items(study, name)
    items = max(choices, key=lambda items: (sum(item in given for item in items), bool(items)), default=[])
    return items if all(choices) or (name not in given and any(item in given for item in items)) else []


def with_lists(study: Study | None, outputs: Outputs) -> Outputs:
    """Return outputs from elsewhere with a list, in this study's order, for each one that has points.

    A list or a number that is not made of this study's points is dropped, since a formula would misread it.
    """
    if study is None:
        return outputs
    points = {point for stage in study.pipeline.values() for point in stage.points if point}
    bases = {name.removesuffix(f"_{p}") for name in outputs for p in points if name.endswith(f"_{p}")}
    completed = dict(outputs)
    for name in sorted({*bases, *study.problem.formula_set.outputs} - {*study.problem.output_names}):
        if items := items_among(study, name, outputs):
            completed.pop(name, None)
            if all(item in outputs for item in items):
                completed[name] = [outputs[item] for item in items]
    return completed
