"""Works out what a Dakota driver's files hold, and where the driver is."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design
from mpp_dist.lists import flatten, item_names
from mpp_dist.problem import Choice, Integer, Problem, Real, Variable
from mpp_dist.problem.tables.gradients import gradient_variables
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import Case, DakotaLayout
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.study import Study
from mpp_dist.study.stage_outputs import error_outputs, gradient_outputs, possible_sources, whole_name
from mpp_dist.study.stages import Stage, level_values

_UNCERTAIN = ("normal", "lognormal", "uniform")
"""The order in which Dakota lists uncertain variables, after the design's."""


def dakota_layout(study: Study, stage: Stage, readers: Mapping[str, Reader]) -> DakotaLayout | None:
    """Return the layout of the stage's files, if it has a `format`.

    A driver gets the variables and uncertain inputs in `uses`, and then its point's and its level's values,
    and its parts' numbers. It gives its stage's outputs, and is asked for those gradients that no reader
    finds elsewhere.
    """
    if stage.simulation.format is None:
        return None
    problem = study.problem
    layout = _whole_layout(problem, stage.simulation.format, readers)
    levels = [level_values(problem, name) for name in problem.fidelities]
    fixed = _fixed_names(stage.points.values(), "simulation.for_each", "point")
    fixed += _fixed_names(levels, "fidelities", "level")
    fixed += part_numbers(problem, stage)
    counts = holder_counts(study, stage)
    outputs = _stage_outputs(study, stage) if stage.name else error_outputs(problem)
    responses = [] if stage.name else list(layout.responses)
    for name in (name for name in outputs if name not in readers):
        responses += item_names(name, counts[name]) if name in counts else _columns(problem, stage, name)
    _refuse_unfit(responses, ())
    gradients = {
        column: holder + column.removeprefix(name)
        for name, holder in _in_one_task(problem.gradients, study).items()
        for column in _columns(problem, stage, name)
        if column in responses and holder not in readers
    }
    if gradients:
        _refuse_partial_gradient(study, stage)
    used = {column for name in stage.uses for column in problem.columns(name)}
    return replace(
        layout,
        variables=(*(name for name in layout.variables if name in used), *fixed),
        continuous=len(used.intersection(layout.variables[: layout.continuous])),
        responses=tuple(dict.fromkeys(responses)),
        gradients=gradients,
        all_reals=gradient_variables(problem) if gradients else (),
    )


def part_numbers(problem: Problem, stage: Stage) -> Iterator[str]:
    """Yield the names of the catalogues' columns that have a number for every part."""
    for name in stage.uses:
        if isinstance(variable := problem.variables.get(name), Choice):
            for column, values in (variable.columns or {}).items():
                if all(isinstance(value, int | float) for value in values):
                    full = f"{name}_{column}"
                    yield from item_names(full, variable.count) if variable.count else (full,)


def holder_counts(study: Study, stage: Stage) -> dict[str, int]:
    """Return the length of each of a driver's errors and gradients that belongs to a list."""
    problem = study.problem
    errors = {name: each.output for name, each in problem.noise.items() if each.output}
    holders = (_in_one_task(each, study).items() for each in (errors, problem.gradients))
    columns = ((name, holder, _columns(problem, stage, name)) for each in holders for name, holder in each)
    return {holder: len(items) for name, holder, items in columns if items != (name,)}


def _in_one_task(holders: Mapping[str, str], study: Study) -> dict[str, str]:
    """Return outputs and their holders under the names that a task gives them, which have no point."""
    return {
        whole_name(name, study.pipeline): whole_name(each, study.pipeline) for name, each in holders.items()
    }


def _fixed_names(tables: Iterable[Design], key: str, noun: str) -> list[str]:
    """Return the names that the values of each point or level have in the parameters file."""
    flat = [flatten(values, lists=values) for values in tables]
    if any(values.keys() != flat[0].keys() for values in flat):
        raise StudyError(f"{key}: a Dakota driver needs lists of one length at every {noun}")
    names = list(flat[0]) if flat else []
    _refuse_unfit(names, (value for values in flat for value in values.values() if isinstance(value, str)))
    return names


def _refuse_partial_gradient(study: Study, stage: Stage) -> None:
    """Refuse to ask a driver for a gradient if a variable that it lacks reaches it through earlier stages."""
    for earlier in (study.pipeline[name] for name in stage.earlier):
        for name in earlier.uses:
            if name not in stage.uses and isinstance(study.problem.variables.get(name), Real):
                raise StudyError(
                    f"simulation.uses: the driver's gradients need a derivative by {name!r}, which reaches "
                    f"it through stage {earlier.name}; add it here"
                )


def _stage_outputs(study: Study, stage: Stage) -> list[str]:
    """Return a stage's outputs in Dakota's order, followed by those that the problem does not use."""
    problem, names = study.problem, []
    for name in (*_judged(problem), *problem.source_outputs, *error_outputs(problem)):
        sources = [] if name in problem.computed_names else possible_sources(name, study.pipeline)
        if any(each.name == stage.name for each in sources):
            names.append(whole := whole_name(name, study.pipeline))
            if len(sources) > 1:
                raise StudyError(
                    f"simulation.format: it is unclear whether the driver gives {whole!r}; "
                    f"declare it in the stage that does, with outputs.{whole} = {{}}"
                )
    others = stage.outputs if study.stages else ()
    gradients = gradient_outputs(study.pipeline, problem)
    return [name for name in dict.fromkeys([*names, *others]) if name not in gradients]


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
    variables += sorted(
        problem.uncertain, key=lambda name: _UNCERTAIN.index(problem.scatters[name].distribution)
    )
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
