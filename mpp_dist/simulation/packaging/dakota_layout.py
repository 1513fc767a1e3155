"""Works out what a Dakota driver's files hold, and where the driver is."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.lists import flatten, item_names
from mpp_dist.problem import Choice, Integer, Problem, Real, Variable
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import Case, DakotaLayout
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.study import Study
from mpp_dist.study.stage_outputs import possible_sources, whole_name
from mpp_dist.study.stages import Stage


def dakota_layout(study: Study, stage: Stage, readers: Mapping[str, Reader]) -> DakotaLayout | None:
    """Return the layout of the stage's files, if it has a `format`.

    A stage's driver gets the variables in `uses`, and then its point's values. It gives the stage's outputs.
    """
    if stage.simulation.format is None:
        return None
    problem = study.problem
    layout = _whole_layout(problem, stage.simulation.format, readers)
    if not stage.name:
        return layout
    points = [flatten(values, lists=values) for values in stage.points.values()]
    if any(values.keys() != points[0].keys() for values in points):
        raise StudyError("simulation.for_each: a Dakota driver needs lists of one length at every point")
    outputs = (name for name in _stage_outputs(study, stage) if name not in readers)
    responses = tuple(column for name in outputs for column in _columns(problem, stage, name))
    texts = (value for values in points for value in values.values() if isinstance(value, str))
    _refuse_unfit([*points[0], *responses], texts)
    used = {column for name in stage.uses for column in problem.columns(name)}
    return replace(
        layout,
        variables=(*(name for name in layout.variables if name in used), *points[0]),
        continuous=len(used.intersection(layout.variables[: layout.continuous])),
        responses=responses,
    )


def _stage_outputs(study: Study, stage: Stage) -> list[str]:
    """Return a stage's outputs in Dakota's order, followed by those that the problem does not use."""
    problem, names = study.problem, []
    for name in (*_judged(problem), *problem.source_outputs):
        sources = [] if name in problem.computed_names else possible_sources(name, study.pipeline)
        if any(each.name == stage.name for each in sources):
            names.append(whole := whole_name(name, study.pipeline))
            if len(sources) > 1:
                raise StudyError(
                    f"simulation.format: it is unclear whether the driver gives {whole!r}; "
                    f"declare it in the stage that does, with outputs.{whole} = {{}}"
                )
    return list(dict.fromkeys([*names, *(stage.outputs if study.stages else ())]))


def _judged(problem: Problem) -> list[str]:
    """Return the objectives, then the inequality constraints, then the equality constraints."""
    limits = problem.constraints
    return [*problem.objectives, *sorted(limits, key=lambda name: limits[name].equals is not None)]


def _columns(problem: Problem, stage: Stage, output: str) -> tuple[str, ...]:
    """Return the names of an output's numbers in one task's results."""
    counts = (problem.constraint_counts.get(name) for name in (output, *stage.items(output)))
    return item_names(output, count) if (count := next(filter(None, counts), 0)) else (output,)


def resolve_driver(command: str | None, folder: Path, case: Case | None) -> str | None:
    """Resolve `./driver` in the study's folder, as Dakota does even when it runs in a work directory."""
    command = command and dakota.with_file_names(command)
    name = re.match(r"\./([\w./-]+)(?:\s|$)", command or "")
    if name and (folder / name[1]).is_file() and not (case and Path(case.folder, name[1]).exists()):
        return f'"$MPP_STUDY_DIR"{name.string[1:]}'
    return command


def _whole_layout(problem: Problem, format: str, readers: Mapping[str, Reader]) -> DakotaLayout:
    def group(variable: Variable) -> int:
        """Rank a variable in Dakota's order: reals, integer ranges, sets of integers, strings, reals."""
        if not isinstance(variable, Choice):
            return 1 if isinstance(variable, Integer) else 0
        kinds = set(map(type, variable.choices))
        return 2 if kinds == {int} else 4 if kinds <= {int, float} else 3

    read = {column for name in (*readers, *problem.computed_names) for column in problem.columns(name)}
    used, problem = problem.used_outputs, problem.flat
    variables = sorted(problem.variables, key=lambda name: group(problem.variables[name]))
    responses = [name for name in dict.fromkeys([*_judged(problem), *used]) if name not in read]
    texts = [str(c) for v in problem.variables.values() if isinstance(v, Choice) for c in v.choices]
    _refuse_unfit([*variables, *responses], texts)
    continuous = sum(isinstance(variable, Real) for variable in problem.variables.values())
    return DakotaLayout(format == "dakota-aprepro", tuple(variables), continuous, tuple(responses))


def _refuse_unfit(names: Iterable[str], texts: Iterable[str]) -> None:
    unfit = [name for name in names if len(name.split()) > 1]
    unfit += [text for text in texts if not text.isprintable() or '"' in text or not text.strip()]
    if unfit:
        raise StudyError(f"simulation.format: Dakota's files can't hold {unfit[0]!r}; rename it")
