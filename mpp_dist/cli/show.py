from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.formats.durations import format_duration
from mpp_dist.lists import flatten
from mpp_dist.system.logs import tail
from mpp_dist.terminal import plain, table


def show(
    directory: Annotated[Path, typer.Argument(help="The run's directory.")],
    trial_id: Annotated[int, typer.Argument(metavar="ID", help="From `mpp status` or `mpp export`.")],
) -> None:
    """Show one evaluation: its design, outputs, margins and log."""
    from mpp_dist.results.result import load
    from mpp_dist.simulation.job import LOG_FILE
    from mpp_dist.simulation.slot.store import Store

    result = load(directory)
    evaluation = next((each for each in result.evaluations if each.id == trial_id), None)
    trial = evaluation or result.history.pending.get(trial_id)
    if trial is None:
        raise StudyError(f"{directory} has no trial {trial_id}; `mpp export --all` lists the ids")

    state = "pending"
    if evaluation is not None:
        feasibility = "feasible" if evaluation.feasible else "infeasible"
        verdict = "on the front" if evaluation in result.front else feasibility
        state = f"{evaluation.status}, {verdict}" if evaluation.status == "ok" else evaluation.status
        state += f": {evaluation.reason}" if evaluation.reason else ""
        if evaluation.imported:
            state += "\nimported by [start]"
        elif evaluation.seconds is not None:
            state += f"\ntook {format_duration(evaluation.seconds)} on {evaluation.worker}"
        state += "".join(f"\nwarning: {cause}: {detail}" for cause, detail in evaluation.warnings.items())
    design = flatten(trial.design, result.problem.variable_counts)
    parts = [
        f"trial {trial_id}: {state}",
        table(["variable", "value"], ((k, str(v)) for k, v in design.items())),
    ]
    if evaluation is not None and evaluation.outputs:
        limits = result.problem.flat.constraints
        rows = (
            (
                name,
                str(value)[:200],
                limits[name].margin(value) if name in limits and evaluation.status == "ok" else None,
            )
            for name, value in result.problem.flatten(evaluation).outputs.items()
        )
        parts.append(table(["output", "value", "margin"], rows))
    for earlier in reversed(result.history.earlier.get(trial_id, ())):
        parts.append(f"before a reread: {_difference(earlier, evaluation or earlier)}")
    work = Store(result.directory).workdir(trial_id)
    if work.is_dir():
        parts.append(f"work directory: {work}")
    if log := (evaluation and evaluation.log) or _tail(work / LOG_FILE):
        parts.append(f"end of its log:\n{log.rstrip()}")
    print(plain("\n\n".join(parts)))


def _difference(earlier: Evaluation, now: Evaluation) -> str:
    if earlier.status != "ok":
        return f"{earlier.status}: {earlier.reason}"
    changed = [(name, value) for name, value in earlier.outputs.items() if now.outputs.get(name) != value]
    return ", ".join(["ok", *(f"{name} {value!s:.200}" for name, value in changed)])


def _tail(log: Path) -> str:
    """Return the end of a running or successful simulation's log. A failure's log is in the journal."""
    return tail(log, 4096, lines=40) if log.is_file() else ""
