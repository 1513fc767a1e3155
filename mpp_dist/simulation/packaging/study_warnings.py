"""Looks in the study's files for what could give a wrong number without any failure."""

import re
from pathlib import Path

from mpp_dist.problem import Problem
from mpp_dist.problem.formulas import misspelt_variables
from mpp_dist.simulation import shell
from mpp_dist.simulation.job import DESIGN_FILE, Case
from mpp_dist.simulation.packaging.package import Bundle, Package
from mpp_dist.simulation.slot.store import shared_files_detail

NO_TIMEOUT = "no timeout"

_SEARCHED_BYTES = 1 << 20
_BESIDE_WORKDIR = re.compile(r"(?:^|=)(\.\./[^/.$][^/$]*)")


def study_warnings(bundle: Bundle, problem: Problem) -> dict[str, str]:
    """Return the details of the warnings that `mpp check` and `mpp run` both give, by cause."""
    packages, found = bundle.packages.values(), {}
    for name, package in reversed(bundle.packages.items()):
        for cause, detail in _stage_warnings(package, problem).items():
            found[cause] = f"stage {name}: {detail}" if len(packages) > 1 else detail
    unused = tuple(
        name for name in problem.variables if all(name not in each.template_names for each in packages)
    )
    gets_design = any(
        each.job.function or each.job.dakota or _reads_design(each) for each in packages if unused
    )
    if 0 < len(unused) < len(problem.variables) and not gets_design:
        found["unused variable"] = (
            f"no template names {_short_list(unused)}, so only design.json has that; mark it in a template"
        )
    outputs = {name for each in packages for name in (*each.job.required, *each.job.optional)}
    return found | misspelt_variables(
        problem.formula_set, {*outputs, *problem.required_outputs, *problem.units}
    )


def _stage_warnings(package: Package, problem: Problem) -> dict[str, str]:
    job, found = package.job, {}
    command = job.command or ""
    if package.left_out:
        found["old result"] = (
            f"{_short_list(package.left_out)} is in the case but was not copied, because each simulation "
            "must write it anew; delete it there"
        )
    if job.case and (marked := _unrendered(job.case, problem)):
        found["unrendered marks"] = (
            f"{_short_list(marked)} has {{{{ }}}} marks but is copied as it is; rename it to {marked[0]}.j2"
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
            "set simulation.timeout to several times the usual duration"
        )
    return found


def _unrendered(case: Case, problem: Problem) -> tuple[str, ...]:
    """Return the copied files with a variable between double braces, as in `{{ 2 * x }}`."""
    names = b"|".join(re.escape(name.encode()) for name in (*problem.variables, *problem.formulas))
    mark = re.compile(rb"\{\{[^{}\n\0]{0,200}?(?<![\w.])(?:" + names + rb")(?!\w)[^{}\n\0]{0,200}\}\}")

    return tuple(name for name in (*case.copied, *case.linked) if mark.search(_head(Path(case.folder, name))))


def _reads_design(package: Package) -> bool:
    """Return whether the command, or a file that it may run, mentions design.json."""
    heads = (_head(Path(path)) for path in package.inputs)
    return DESIGN_FILE in (package.job.command or "") or any(DESIGN_FILE.encode() in head for head in heads)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_SEARCHED_BYTES)


def _short_list(names: tuple[str, ...]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
