"""The tables in which `mpp check` shows a design, its rendered files and its outputs."""

import contextlib
import itertools
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.evaluation import Design, Evaluation, Outputs, Task, TaskResult
from mpp_dist.lists import items_of
from mpp_dist.problem import Constraint, Problem
from mpp_dist.problem.tables.curves import CurveError, in_brief
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import TEMPLATE_SUFFIX, Job, SimulationError
from mpp_dist.simulation.pipeline import place_of
from mpp_dist.simulation.simulator import TaskDetails
from mpp_dist.simulation.templates import CommandTemplate
from mpp_dist.study import Study
from mpp_dist.study.stage_outputs import gradient_outputs
from mpp_dist.terminal import Figure, counted, number, plain, table

CURVE_COLUMNS = ("curve", "x", "simulated at", "measured at", "misfit")
_SHOWN_LINES = 8
_SHOWN_FILES = 10
_SHOWN_EXTRAS = 20


class CheckedTask(NamedTuple):
    task: Task
    result: TaskResult
    details: TaskDetails


def design_table(problem: Problem, design: Design) -> str:
    """Return a row for each input. Neighbouring items of a list share one if they are equal."""
    rows = []
    for name, declared in (problem.variables | problem.uncertain).items():
        items = zip(problem.columns(name), items_of(design[name]), strict=True)
        for value, equal in itertools.groupby(items, key=lambda item: item[1]):
            first, *rest = (column for column, _ in equal)
            label = f"{first} to {rest[-1]}" if rest else first
            rows.append((label, value, declared.unit or "", _scatter(problem, first, value)))
    header = ("variable", "value", "unit", "scatter")[: 4 if problem.scatters else 3]
    return table(header, (row[: len(header)] for row in rows))


def _scatter(problem: Problem, name: str, value: Any) -> str:
    if (scatter := problem.scatters.get(name)) is None:
        return ""
    size = "up to" if scatter.distribution == "uniform" else "standard deviation"
    text = f"{scatter.distribution}, {size} {number(float(scatter.size_at(value)))}"
    return f"{text}; an uncertain input" if name in problem.uncertain else text


def level_table(problem: Problem, evaluations: Sequence[Evaluation]) -> str:
    """Return one design's outputs at each level, and the levels' declared costs beside their times."""
    flat, whole = list(map(problem.flatten, evaluations)), evaluations[-1].seconds
    rows: list[tuple[object, ...]] = [
        (name, *(each.outputs[name] for each in flat)) for name in problem.flat.output_names[:_SHOWN_EXTRAS]
    ]
    rows.append(("declared cost", *(float(problem.level_cost(each.fidelity)) for each in flat)))
    if whole:
        rows.append(("share of the time", *(Figure(f"{(each.seconds or 0) / whole:.2g}") for each in flat)))
    return table(("", *(each.fidelity or "" for each in flat)), rows)


def rendered_lines(job: Job, task: Task, workdir: Path) -> Iterator[str]:
    """Yield the command as it was run, and the lines of each template that rendering changed."""
    if job.command:
        try:
            template = CommandTemplate(job.command, job.formulas)
            line = template.render(task, job.cores).strip()
        except SimulationError:
            return  # The simulation has failed for the same reason, and says so.
        yield f"$ {line} {dakota.PARAMETERS_FILE} {dakota.RESULTS_FILE}" if job.dakota else f"$ {line}"
    if job.dakota:
        yield from _changed_lines(workdir / dakota.PARAMETERS_FILE, set())
    if case := job.case:
        for name in case.templates[:_SHOWN_FILES]:
            constant = set(Path(case.folder, name).read_bytes().splitlines())
            yield from _changed_lines(workdir / name.removesuffix(TEMPLATE_SUFFIX), constant, name)
        if len(case.templates) > _SHOWN_FILES:
            yield f"and {counted(len(case.templates) - _SHOWN_FILES, 'more template')}"


def _changed_lines(path: Path, constant: set[bytes], template: str = "") -> Iterator[str]:
    if not path.is_file():
        return
    changed = [(n, line) for n, line in enumerate(path.read_bytes().splitlines(), 1) if line not in constant]
    yield template.removesuffix(TEMPLATE_SUFFIX) or path.name
    for line_number, line in changed[:_SHOWN_LINES]:
        yield f"{line_number:6}  {line.decode(errors='replace')[:120]}"
    if len(changed) > _SHOWN_LINES:
        yield f"        and {counted(len(changed) - _SHOWN_LINES, 'more line')}"


def output_rows(study: Study, judged: Evaluation, ran: Sequence[CheckedTask]) -> Iterator[tuple[object, ...]]:
    """Yield a row for each output. One of a stage with points has a row for each point instead."""
    problem, origins = study.problem, {}
    outputs: Outputs = {}
    for task, result, details in ran:
        place, suffix = f"{place_of(task)}: " if task.stage else "", f"_{task.point}" if task.point else ""
        # After a failure, only the tasks have what the earlier stages gave.
        given = result.outcome.outputs if task.stage else {}
        outputs |= {name + suffix: value for name, value in given.items()}
        for name, (read, origin) in (dict.fromkeys(given, (None, "")) | details.origins).items():
            origins[name + suffix] = read, (place + origin).removesuffix(": ")
    lists = {name for each in ran if each.task.point for name in each.result.outcome.outputs}
    outputs |= {name: value for name, value in judged.outputs.items() if name not in lists}
    stages = study.pipeline.values()
    of_stages = [item for stage in stages for name in stage.outputs for item in stage.items(name) or [name]]
    holds = {each.output: f"noise of {name}" for name, each in problem.noise.items() if each.output}
    holds |= {holder: f"gradient of {name}" for name, holder in problem.gradients.items()}
    holds = {name: role for name, role in holds.items() if name not in lists}
    gradients = gradient_outputs(study.pipeline, problem)
    declared = dict.fromkeys([*problem.output_names, *of_stages, *problem.computed_names, *holds])
    extras = [name for name in outputs if name not in declared][:_SHOWN_EXTRAS]
    for name in [*declared, *extras] if origins or outputs else ():
        read, origin = origins.get(name, (None, ""))
        if name in problem.formulas:
            origin = textwrap.shorten(f"= {problem.formulas[name]}", 60, placeholder=" ...")
        elif curve := problem.measured_curves.get(name):
            origin = f"the misfit of {curve.y}"
        value = outputs.get(name, read)
        roles: list[str] = [problem.objectives[name]] if name in problem.objectives else []
        roles += [holds[name]] if name in holds else []
        if name in problem.statistics:
            statistic = problem.statistics[name]
            roles[0] += " its mean" if statistic == "mean" else f" its {statistic:g} quantile"
        if noise := problem.noise.get(name):
            roles.append(f"noise {number(noise.deviation or noise.output or 'unknown')}")
        constraint = problem.constraints.get(name)
        if constraint and constraint.by_item and len(items_of(value)) != constraint.count:
            constraint = None  # The failure's reason says that the list has another length.
        if constraint and value is not None:
            roles.append(_verdict(constraint, value))
            if isinstance(value, list) and value:
                worst = constraint.worst_item(value)
                name, value = f"{name}_{worst + 1}, the worst", value[worst]
        shown = value if value is None or isinstance(value, int | float) else f"{value!r:.30}"
        if isinstance(value, list) and name in problem.curve_lists:
            shown = in_brief(value)
        if isinstance(value, list) and name in gradients:
            shown = counted(sum(len(items_of(row)) for row in value if row is not None), "derivative")
        yield name, shown, ", ".join(roles), origin


def curve_rows(problem: Problem, outputs: Outputs) -> Iterator[tuple[object, ...]]:
    for name, curve in problem.curves.items():
        simulated = in_brief(outputs[curve.x]) if curve.x in outputs else None
        measured, misfit = "only drawn", None
        if curve.measured:
            gaps = curve.measured.gaps
            measured = in_brief(curve.measured.x) + (f", and {counted(gaps, 'gap')}" if gaps else "")
            with contextlib.suppress(CurveError):  # The failure's reason says why.
                misfit = curve.misfit(outputs)
        yield name, curve.x, simulated, measured, misfit


def undrawn_curves(problem: Problem, outputs: Outputs) -> Iterator[tuple[str, str]]:
    """Yield a warning for a curve that has no measurements and is unusable, since that fails nothing."""
    for name, curve in problem.curves.items():
        try:
            if not curve.measured:
                curve.simulated(outputs)
        except CurveError as error:
            yield "curve can't be drawn", f"{name}: {error}"


def _verdict(constraint: Constraint, value: float | list[float]) -> str:
    own = constraint.items[constraint.worst_item(items_of(value))] if constraint.by_item else constraint
    limits = {"=": own.equals, ">=": own.min, "<=": own.max}
    text = " and ".join(f"{sign} {number(limit)}" for sign, limit in limits.items() if limit is not None)
    text += (
        f" with a probability of {constraint.probability:.12g}, nominally" if constraint.probability else ""
    )
    met = [margin >= 0 for margin in constraint.margins(items_of(value))]
    if constraint.by_item:
        return f"{text} for this item; {sum(met)} of {len(met)} meet their limits"
    if isinstance(value, list):
        return f"{text}: met by {sum(met)} of {len(met)}"
    return f"{text}: {'met' if all(met) else 'not met'}"


def titled(title: str, task: Task) -> str:
    return f"{title} for {place_of(task)}" if task.stage else title


def print_section(title: str, text: str) -> None:
    if text:
        print(f"\n{title}\n{textwrap.indent(plain(text), '  ')}", flush=True)
