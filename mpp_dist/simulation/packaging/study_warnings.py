"""Looks in the study's files for what could give a wrong number without any failure."""

import re
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

from mpp_dist.problem import Problem
from mpp_dist.problem.tables.formulas import misspelt_variables
from mpp_dist.simulation import shell
from mpp_dist.simulation.job import DESIGN_FILE, Case
from mpp_dist.simulation.packaging.case import head
from mpp_dist.simulation.packaging.package import Bundle, Package
from mpp_dist.simulation.slot.store import shared_files_detail
from mpp_dist.study.stages import ONLY_STAGE, level_values
from mpp_dist.terminal import listing

NO_TIMEOUT = "no timeout"

_BESIDE_WORKDIR = re.compile(r"(?:^|=)(\.\./[^/.$][^/$]*)")


def study_warnings(bundle: Bundle, problem: Problem) -> dict[str, str]:
    """Return the details of the warnings that `mpp check` and `mpp run` both give, by cause."""
    packages, found = bundle.packages.values(), {}
    for name, package in reversed(bundle.packages.items()):
        for cause, detail in _stage_warnings(package, problem).items():
            found[cause] = f"stage {name}: {detail}" if len(packages) > 1 else detail
    if unused := next(_unused(packages, problem), None):
        found["unused variable"] = unused
    outputs = {name for each in packages for name in (*each.job.required, *each.job.optional)}
    return found | misspelt_variables(
        problem.formula_set,
        {*outputs, *problem.required_outputs, *problem.units, *problem.curves, *problem.curve_outputs},
    )


def _unused(packages: Collection[Package], problem: Problem) -> Iterator[str]:
    """Yield a detail for each way in which a variable, or a point's value, may not reach the solver."""
    given = {name for each in packages for name in each.job.formulas.variables}
    given.update(problem.formula_set.sources(problem.formulas))
    given.update(name for each in packages for name in each.job.formulas.uncertain)
    inputs = (*problem.variables, *problem.uncertain)
    if withheld := tuple(name for name in inputs if name not in given):
        yield f"no stage has {listing(withheld)} in its `uses`; add it where it is needed"
    marked = {name for each in packages for name in each.template_names}
    unmarked = tuple(name for name in inputs if name not in marked)
    cure = "so only design.json has that; mark it in a template"
    if 0 < len(unmarked) < len(inputs) and not any(map(reads_design, packages)):
        yield f"no template names {listing(unmarked)}, {cure}"
    level = level_values(problem, None)
    unmarked = tuple(name for name in level if name not in marked and (name != "fidelity" or len(level) == 1))
    if unmarked and not any(reads_design(each, b"design.get(") for each in packages):
        yield f"no template names {listing(unmarked)} of [fidelities], {cure}"
    for package in packages:
        unmarked = tuple(name for name in package.point_names if name not in package.template_names)
        # A template may ask for a point's value by `design.get`, to serve a study without points too.
        if unmarked and not reads_design(package, b"design.get("):
            yield f"no template names {listing(unmarked)} of {_table(package)}.for_each, {cure}"


def _table(package: Package) -> str:
    return "simulation" if package.job.stage in ("", ONLY_STAGE) else f"stages.{package.job.stage}"


def _stage_warnings(package: Package, problem: Problem) -> dict[str, str]:
    job, found = package.job, {}
    command = job.command or ""
    if package.left_out:
        found["old result"] = (
            f"{listing(package.left_out)} is in the case but was not copied, because each simulation "
            "must write it anew; delete it there"
        )
    if job.case and (marked := _unrendered(job.case, problem, package.point_names)):
        found["unrendered marks"] = (
            f"{listing(marked)} has {{{{ }}}} marks but is copied as it is; rename it to {marked[0]}.j2"
        )
    lines = (command, job.restart or "")
    if any(re.search(r"\|&?\s*tee\b", line) and "pipefail" not in line for line in lines):
        found["hidden exit code"] = (
            "`| tee` hides the solver's exit code; start the command with `set -o pipefail;`"
        )
    if shared := next(filter(None, map(_BESIDE_WORKDIR.search, shell.written_files(command))), None):
        found["shared files"] = shared_files_detail(f"the command writes {shared[1]}")
    # A function in the user's own program is not a solver, and is watched by whoever called it.
    if job.timeout is None and job.stall is None and not isinstance(job.function, bytes):
        found[NO_TIMEOUT] = (
            "there is no timeout, so a simulation that hangs would hold its slot for ever; "
            f"set {_table(package)}.timeout to several times the usual duration"
        )
    return found


def _unrendered(case: Case, problem: Problem, point_names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the copied files with a variable between double braces, as in `{{ 2 * x }}`."""
    inputs = [*problem.variables, *problem.uncertain, *level_values(problem, None), *point_names]
    inputs += [*problem.formulas, *problem.formula_set.columns, *(["seed"] if problem.noise else ())]
    names = b"|".join(re.escape(name.encode()) for name in inputs)
    mark = re.compile(rb"\{\{[^{}\n\0]{0,200}?(?<![\w.])(?:" + names + rb")(?!\w)[^{}\n\0]{0,200}\}\}")

    return tuple(name for name in (*case.copied, *case.linked) if mark.search(head(Path(case.folder, name))))


def reads_design(package: Package, *signs: bytes) -> bool:
    """Return whether the simulation gets the whole design, or mentions design.json or one of the `signs`."""
    job = package.job
    texts = chain(
        [(job.command or "").encode(errors="replace")], (head(Path(path)) for path in package.inputs)
    )
    is_given = bool(job.function or job.dakota)
    return is_given or any(sign in text for text in texts for sign in (DESIGN_FILE.encode(), *signs))
