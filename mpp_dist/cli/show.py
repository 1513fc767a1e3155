"""`mpp show`: one trial, with its tasks if the study has stages."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Estimate, Evaluation, Task, TaskResult, Trial
from mpp_dist.formats.durations import format_duration
from mpp_dist.lists import flatten
from mpp_dist.system.logs import tail
from mpp_dist.terminal import counted, listing, plain, table

if TYPE_CHECKING:
    from mpp_dist.problem import Problem
    from mpp_dist.results.result import Result

_SHOWN_LOGS = 4
_SHOWN_REPEATS, _SHOWN_NOISY = 10, 6


def show(
    directory: Annotated[Path, typer.Argument(help="The run's directory.")],
    trial_id: Annotated[int, typer.Argument(metavar="ID", help="From `mpp status` or `mpp export`.")],
) -> None:
    """Show one evaluation: its design, outputs, margins, estimate, tasks and log."""
    from mpp_dist.results.result import load

    result = load(directory)
    evaluation = next((each for each in result.evaluations if each.id == trial_id), None)
    trial = evaluation or result.history.pending.get(trial_id)
    if trial is None:
        raise StudyError(f"{directory} has no trial {trial_id}; `mpp export --all` lists the ids")
    design = flatten(trial.design, result.problem.variable_counts)
    inputs = {name: design.pop(name) for name in result.problem.uncertain if name in design}
    state = _state(result, evaluation) if evaluation else "pending"
    parts = [
        "\n".join([f"trial {trial_id}: {state}", *_kind(result, trial)]),
        _design_table(result.problem, design),
    ]
    if inputs:
        means = result.problem.nominal_inputs
        parts.append(
            table(["uncertain input", "value", "mean"], ((k, str(v), means[k]) for k, v in inputs.items()))
        )
    if evaluation is not None and evaluation.outputs:
        parts += _outputs(result, evaluation)
    if evaluation is not None and (pictures := result.pictures(evaluation)):
        parts.append(table(["picture", "file"], ((each.name, str(each.path)) for each in pictures)))
    for earlier in reversed(result.history.earlier.get(trial_id, ())):
        parts.append(f"before a reread: {_difference(earlier, evaluation or earlier)}")
    print(plain("\n\n".join([*parts, *_tasks_and_logs(result, trial)])))


def _design_table(problem: "Problem", design: Design) -> str:
    """Return a flat design's values, with its parts' properties, and say which variables don't matter."""
    from mpp_dist.problem.tables.conditions import idle_values

    idle, rows = idle_values(problem, design), []
    for name, value in design.items():
        variable = problem.flat.variables[name]
        rows.append((name, f"{value} (unused)" if name in idle else str(value)))
        if variable.type == "choice" and name not in idle:
            properties = variable.properties(value).items()
            rows += [(f"  {column}", "" if cell is None else str(cell)) for column, cell in properties]
    return table(["variable", "value"], rows)


def _outputs(result: "Result", evaluation: Evaluation) -> Iterator[str]:
    """Yield the raw values, with the design's estimate, repeats and confirmation if it has those."""
    from mpp_dist.problem.tables.curves import in_brief
    from mpp_dist.problem.tables.gradients import read_gradients
    from mpp_dist.results.points import by_point
    from mpp_dist.results.uncertainty.confirmation import confirmation_text

    problem = result.problem
    limits = {} if evaluation.failed else problem.flat.constraints
    (shown,) = by_point(result.study, [evaluation])
    rows = (
        (
            name,
            in_brief(value) if name in problem.curve_lists else str(value)[:200],
            limits[name].margin(value) if name in limits else None,
        )
        for name, value in problem.flatten(shown).outputs.items()
        if value is not None or name not in limits
    )
    estimate = result.estimate_of(evaluation.id)
    heading = (
        "coarse value" if evaluation.coarse else "raw value" if estimate and estimate.errors else "value"
    )
    yield table(["output", heading, "margin"], rows)
    if held := list(read_gradients(problem, evaluation).found):
        yield f"It has gradients of {listing(held)}; `mpp export --all --format json` gives them."
    if isinstance(estimate, Estimate):
        yield from _belief(result, estimate)
    if estimate and (found := result.confirmations.get(estimate.id)):
        yield confirmation_text(problem, found, estimate, before=False)


def _belief(result: "Result", estimate: Estimate) -> Iterator[str]:
    from mpp_dist.results.uncertainty import figures

    problem, flat = result.problem, figures.flat_estimate(result.problem, estimate)
    chances = figures.chance_cells(problem.flat, [flat])
    rows = [
        [
            figures.output_label(problem, name),
            figures.with_error(flat.outputs[name], flat.errors[name]) if name in flat.errors else None,
            *chances.get(name, [None]),
        ]
        for name in problem.flat.output_names
        if name in flat.errors or name in flat.chances
    ]
    if rows:
        heading = f"design {estimate.id}, which has {counted(estimate.count, 'simulation')}:"
        legend = figures.legend(problem, [flat])
        yield "\n".join([heading, table(["output", "estimate", "chance"], rows), legend])
    if estimate.repeats:
        ids = [estimate.id, *estimate.repeats]
        raw = [each for each in result.evaluations if each.id in ids[:_SHOWN_REPEATS]]
        noisy = [name for name in problem.output_names if name in estimate.errors][:_SHOWN_NOISY]
        header = [figures.worst_heading(problem, name) for name in noisy]
        columns = [figures.value_cells(problem, name, raw) for name in noisy]
        more = f"\n(and {listing(ids[len(raw) :])})" if len(ids) > len(raw) else ""
        yield table(["simulation", *header], zip(ids[: len(raw)], *columns, strict=True)) + more


def _kind(result: "Result", trial: Evaluation | Trial) -> Iterator[str]:
    """Yield what sets a trial apart from a plain simulation of a design."""
    problem = result.problem
    if trial.confirms is not None:
        kind = "a scattered copy" if problem.is_copy(trial) else "a repeat"
        yield f"{kind} of design {trial.confirms}, for `mpp confirm`"
    elif problem.is_copy(trial):
        yield "a scattered copy, from which the models learn; it can't reach the front"
    if problem.is_coarse(trial.fidelity):
        yield f"fidelity {trial.fidelity}: it is coarse, and only {problem.last_level} counts for the front"
    elif problem.fidelities:
        yield f"fidelity {problem.last_level}"
    design = problem.settled(trial.design)
    twins = (e for e in result.evaluations if problem.fidelities and problem.settled(e.design) == design)
    if others := [f"{e.id} ({e.fidelity or problem.last_level})" for e in twins if e.id != trial.id]:
        yield f"the same design is also {listing(others)}"
    if isinstance(trial, Evaluation) and not trial.imported:
        trial = result.history.trial_of(trial)
    if isinstance(trial, Trial) and trial.seed is not None:
        yield f"seed {trial.seed}"


def _verdict(result: "Result", evaluation: Evaluation) -> str:
    if evaluation.coarse:
        return "coarse"
    if (estimate := result.estimate_of(evaluation.id)) is None:
        return "keeps the limits" if evaluation.feasible else "breaks a limit"
    verdict = (
        "on the front" if estimate in result.front else "feasible" if estimate.feasible else "infeasible"
    )
    verdict += f" as design {estimate.id}" if estimate.id != evaluation.id else ""
    return verdict + (" by its estimate" if estimate.feasible != evaluation.feasible else "")


def _state(result: "Result", evaluation: Evaluation) -> str:
    state = f"ok, {_verdict(result, evaluation)}" if evaluation.status == "ok" else evaluation.status
    if reason := evaluation.reason:
        state = reason if reason.startswith(f"{state} ") else f"{state}: {reason}"
    if evaluation.imported:
        state += "\nimported by [start]"
    elif evaluation.tasks:
        hours = result.history.core_seconds_of.get(evaluation.id, 0) / 3600
        took = "" if evaluation.seconds is None else f"took {format_duration(evaluation.seconds)}, "
        state += f"\n{took}used {hours:.3g} core-hours, and cost {evaluation.cost:.3g} of the budget"
    elif evaluation.seconds is not None:
        state += f"\ntook {format_duration(evaluation.seconds)} on {evaluation.worker}"
    return state + "".join(f"\nwarning: {cause}: {detail}" for cause, detail in evaluation.warnings.items())


def _difference(earlier: Evaluation, now: Evaluation) -> str:
    if earlier.failed:
        return f"{earlier.status}: {earlier.reason}"
    changed = [(name, value) for name, value in earlier.outputs.items() if now.outputs.get(name) != value]
    return ", ".join([earlier.status, *(f"{name} {value!s:.200}" for name, value in changed)])


def _tasks_and_logs(result: "Result", trial: Evaluation | Trial) -> Iterator[str]:
    from mpp_dist.simulation.pipeline import place_of
    from mpp_dist.simulation.slot.store import Store

    store = Store(result.directory)
    finished, unfinished = _tasks(result, trial)
    logs = {"its log": trial.log or ""} if isinstance(trial, Evaluation) else {}
    if not (finished or unfinished):
        if (work := store.workdir(trial.id)).is_dir():
            yield f"work directory: {work}"
        logs["its log"] = logs.get("its log") or _tail(work)
    else:
        yield _task_table(result, trial, finished, unfinished)
        yield f"work directories: {store.work}"
        # A failure's log is in the journal, and the trial's is that of the task which decided it.
        failed = (
            each for each in finished if trial.id in result.history.stopped_trials or _decided(each, trial)
        )
        logs = {f"the log of {place_of(each)}": each.outcome.log or "" for each in failed}
        logs |= {f"the log of {place_of(each)}": _tail(store.workdir(each.id)) for each in unfinished}
    written = [(name, log) for name, log in logs.items() if log]
    yield from (f"end of {name}:\n{log.rstrip()}" for name, log in written[:_SHOWN_LOGS])


def _decided(task: TaskResult, trial: Evaluation | Trial) -> bool:
    return isinstance(trial, Evaluation) and task.id in trial.tasks


def _tasks(result: "Result", trial: Evaluation | Trial) -> tuple[list[TaskResult], list[Task]]:
    """Return a trial's finished tasks, reused or not, and those that it is waiting for."""
    from mpp_dist.simulation.pipeline import Pipeline, Waiting

    history, unfinished = result.history, []
    found = {each.id: each for each in history.tasks_run_for(trial.id)}
    if isinstance(trial, Evaluation):
        found = {each: history.tasks[each] for each in trial.tasks if each in history.tasks} | found
    elif fingerprints := history.begin.get("stages"):

        def finished(task: Task) -> TaskResult | None:
            if known := history.reusable.get(task.key or ""):
                found[known.id] = known
            return known

        step = Pipeline(history.study, fingerprints).advance(trial, finished)
        unfinished = step.tasks if isinstance(step, Waiting) else []
    order = {name: place for place, name in enumerate(history.study.pipeline)}
    return sorted(found.values(), key=lambda each: order.get(each.stage, -1)), unfinished


def _task_table(
    result: "Result", trial: Evaluation | Trial, finished: list[TaskResult], unfinished: list[Task]
) -> str:
    from mpp_dist.simulation.slot.store import Store

    store, stages = Store(result.directory), result.study.pipeline
    rows: list[list[object]] = []
    for task in finished:
        outcome = task.outcome
        took = None if outcome.seconds is None else format_duration(outcome.seconds)
        name = outcome.directory
        folder = name and (name if (store.work / name).is_dir() else "not kept here")
        note = f"reused from trial {task.trial}" if task.trial != trial.id else outcome.reason or ""
        rows.append([task.stage, task.point, outcome.status, took, task.cores, outcome.worker, folder, note])
    ages = {(each.get("stage"), each.get("point")): each for each in result.running if each["id"] == trial.id}
    for each in unfinished:
        running, work = ages.get((each.stage, each.point)), store.workdir(each.id)
        state = ("running", format_duration(running["age"])) if running else ("waiting", None)
        hosts = ",".join(running["hosts"]) if running else None
        cores = stages[each.stage].shape[0]
        rows.append([each.stage, each.point, *state, cores, hosts, work.name if work.is_dir() else None, ""])
    listed = {(row[0], row[1]) for row in rows}
    if isinstance(trial, Trial) or trial.outcome.status != "ok":
        status = "later" if isinstance(trial, Trial) else "not run"
        rest = [(name, point) for name, stage in stages.items() for point in stage.points if name]
        rows += [[*each, status, None, None, None, None, ""] for each in rest if each not in listed]
    return table(["stage", "point", "status", "time", "cores", "where", "directory", "note"], rows)


def _tail(workdir: Path) -> str:
    """Return the end of a running or successful simulation's log."""
    from mpp_dist.simulation.job import LOG_FILE

    return tail(workdir / LOG_FILE, 4096, lines=40) if (workdir / LOG_FILE).is_file() else ""
