"""Summarises a run in a few lines, which are printed at its end and by `mpp status`."""

import shlex
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.results.empty_front import why_none_is_feasible
from mpp_dist.results.failures import Cause, causes, doubts
from mpp_dist.results.pick import compromise, note, shown_design
from mpp_dist.results.result import Result, spending
from mpp_dist.results.running import ending_rule
from mpp_dist.results.uncertainty.figures import (
    chance_text,
    flat_estimate,
    legend,
    output_label,
    value_cells,
    worst_heading,
)
from mpp_dist.terminal import counted, listing, plain, shortened, table

_ROWS = 10
_WIDTH = 120
_SHOWN_CAUSES = 8


def headline(result: Result) -> str:
    facts = result.summary()
    state = {
        "running": f"running on {counted(facts['slots'], 'slot')}{', and draining' * facts['draining']}",
        "crashed": "its coordinator died",
    }.get(result.state, (result.reason or result.state).partition("\n")[0])
    if result.state in ("finished", "failed"):
        state = f"{result.state}: {state}"
    counts = [spending(result)]
    counts += [f"{facts[key]} {key}" for key in ("imported", "pending", "queued", "screened") if facts[key]]
    counts += [f"{facts['confirming']} to confirm a design"] if "confirming" in facts else []
    counts += [
        f"{facts['failed']} failed",
        f"{facts['feasible']} feasible",
    ]
    counts += [f"{facts['suspect']} suspect"] if "suspect" in facts else []
    counts += [f"{facts['front_size']} on the front"] if result.problem.objectives else []
    lines = [f"{result.name}: {state}", ", ".join(counts)]
    if levels := facts.get("fidelities"):
        lines.append(f"by fidelity: {', '.join(map(_level_count, levels))}")
    return plain("\n".join(lines))


def _level_count(level: dict[str, Any]) -> str:
    return f"{level['evaluations']:,} {level['name']}" + f" ({level['failed']:,} failed)" * bool(
        level["failed"]
    )


def front_table(result: Result) -> str:
    """Tabulate designs spread evenly along the front.

    To fit on a line, a constrained list first shrinks to its worst item. Then the constraints go, since every
    design here meets them, and the variables only if they are too many by themselves.
    """
    front, problem = result.front, result.problem
    if not problem.objectives:
        return ""
    if not front:
        return (
            plain(why_none_is_feasible(problem, result.evaluations, result.estimates))
            if result.evaluations
            else ""
        )
    count = min(len(front), _ROWS)
    shown = [front[round(i * (len(front) - 1) / max(count - 1, 1))] for i in range(count)]
    flat = [flat_estimate(problem, e) for e in shown]
    objectives = [
        (output_label(problem, name), value_cells(problem, name, shown)) for name in problem.objectives
    ]
    designs = [shown_design(problem, e) for e in shown]
    variables = [(name, [design[name] for design in designs]) for name in problem.flat.variables]
    items: list[tuple[str, Any]] = []
    worst: list[tuple[str, Any]] = []
    for name in problem.output_names[len(objectives) :]:
        items += [(item, value_cells(problem.flat, item, flat)) for item in problem.columns(name)]
        worst.append((worst_heading(problem, name), value_cells(problem, name, shown)))
    chances = [("least chance", cells)] if any(cells := [_least_chance(problem, e) for e in shown]) else []
    notes = [("note", list(map(note, shown)))] if any(map(note, shown)) else []
    for others in (items + variables, worst + variables, variables, items, worst, []):
        names, columns = zip(
            ("id", [e.id for e in shown]), *objectives, *others, *chances, *notes, strict=True
        )
        text = table(names, zip(*columns, strict=True))
        if max(map(len, text.splitlines())) <= _WIDTH:
            break
    more = f"({count} of the {len(front)} designs on the front)" if count < len(front) else ""
    return "\n".join(filter(None, [text, more, legend(problem, shown)]))


def _least_chance(problem: Problem, design: Evaluation) -> str | None:
    """Describe the limit that is likeliest to be broken, of those with a `probability` if there are any."""
    limits = problem.flat.constraints
    names = [name for name in design.chances if limits[name].probability] or list(design.chances)
    if not names:
        return None
    name = min(names, key=design.chances.__getitem__)
    return f"{name} {chance_text(design.chances[name], limits[name].probability)}"


def failure_table(result: Result) -> str:
    """Tabulate the failures by cause, and then the suspect results."""
    failed, suspect = causes(result.evaluations), doubts(result.evaluations)
    tables = _cause_table(["failed", "first id"], failed), _cause_table(["suspect", "ids"], suspect)
    return "\n\n".join(filter(None, tables))


def _cause_table(header: list[str], found: list[Cause]) -> str:
    rows = []
    for cause in found[:_SHOWN_CAUSES]:
        ids = [evaluation.id for evaluation in cause.evaluations]
        rows.append([len(ids), listing(ids) if "ids" in header else ids[0], shortened(cause.text, 200)])
    more = f"\n(and {counted(len(found) - len(rows), 'other cause')})" if len(found) > len(rows) else ""
    return table([*header, "cause"], rows) + more if rows else ""


def warnings(result: Result) -> str:
    return plain("\n".join(f"warning: {warning}" for warning in result.warnings))


def next_steps(result: Result) -> str:
    where = _shell_path(result.directory)
    steps = []
    if result.state != "finished":
        steps.append((f"mpp resume {where}", "continue the run"))
    if result.warnings:
        steps.append((f"mpp status {where}", f"read the {counted(len(result.warnings), 'warning')} again"))
    if found := causes(result.evaluations):
        steps.append((f"mpp show {where} {found[0].evaluations[0].id}", "a failure, with its log"))
    if found := doubts(result.evaluations):
        steps.append((f"mpp show {where} {found[0].evaluations[0].id}", "a suspect result, and its doubts"))
    if result.state == "finished":
        steps += [
            (f"mpp report {where}", "pictures, in one HTML file"),
            (
                f"mpp export {where}",
                "the front as CSV" if result.problem.objectives else "every design as CSV",
            ),
        ]
        if result.front and (result.problem.noise or result.problem.scatters) and not result.confirmations:
            design = compromise(result.problem, result.front)
            samples, noun = (100, "scattered copies") if result.problem.scatters else (10, "repeats")
            steps.append(
                (f"mpp confirm {where} {design.id} --samples {samples}", f"check a design by {noun}")
            )
        if result.study.search.is_survey:
            steps.append((f"mpp explain {where}", "what drives each output"))
        if rule := ending_rule(result.history):
            steps.append(
                (f"mpp resume {where}", f"search on, once stop.{rule} is eased or removed in the study")
            )
        elif result.history.budget.is_spent and result.study.search.method != "grid":
            steps.append((f"mpp resume {where} --budget {2 * result.budget}", "search on"))
    width = max(len(command) for command, _ in steps)
    return "Next:\n" + "\n".join(f"  {command:{width}}  # {purpose}" for command, purpose in steps)


def resume_command(result: Result) -> str:
    if "files" not in result.history.begin:
        return "call mpp.optimize again with this directory"
    return f"mpp resume {_shell_path(result.directory)}"


def _shell_path(directory: Path) -> str:
    """Return the directory as the user would type it in a shell, relative to the current one if possible."""
    short = directory.relative_to(Path.cwd()) if directory.is_relative_to(Path.cwd()) else directory
    return shlex.quote(f"./{short}" if str(short).startswith("-") else str(short))
