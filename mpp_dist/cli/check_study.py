"""Does the work of `mpp check`. It is kept apart from the command so that `mpp --help` needn't import it."""

import itertools
import math
import os
import re
import shlex
import sys
import tempfile
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mpp_dist.cluster.providers.choose import local_remark, local_slots
from mpp_dist.cluster.resources.allocation import SlotShape
from mpp_dist.cluster.resources.environment import lone_slot
from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Design, Outcome, Task, Trial
from mpp_dist.formats.durations import format_duration
from mpp_dist.lists import items_of
from mpp_dist.problem import Constraint
from mpp_dist.simulation import check, dakota
from mpp_dist.simulation.job import LOG_FILE, TEMPLATE_SUFFIX, Job, SimulationError
from mpp_dist.simulation.packaging.package import Package
from mpp_dist.simulation.packaging.packing import load_valid, pack_study
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from mpp_dist.simulation.simulator import TaskDetails, UnfitHostError
from mpp_dist.simulation.templates import CommandTemplate
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS, ClusterSettings
from mpp_dist.terminal import counted, number, plain, say, table
from mpp_dist.warm_start import read_study_start

_SHOWN_LINES = 8
_SHOWN_FILES = 10
_SHOWN_EXTRAS = 20


def check_study(study: Study, path: Path, values: Sequence[str], *, on_cluster: bool = False) -> None:
    if on_cluster and study.cluster.kind == "local":
        raise StudyError(
            '--cluster: the study names no cluster; set kind under [cluster], as in kind = "slurm"'
        )
    problem = study.problem
    counts = (len(problem.flat.variables), len(problem.objectives), len(problem.flat.constraints))
    sizes = ", ".join(map(counted, counts, ("variable", "objective", "constraint")))
    bundle = pack_study(study, ship=study.cluster.kind != "local")
    package = next(iter(bundle.packages.values()))
    valid = load_valid(study)
    start = read_study_start(study, valid, bundle.fingerprints)
    design = check.choose_design(problem, values, valid, study.baseline)
    print(plain(f"{study.name}: {sizes}, a budget of {study.budget:,}"))
    if study.start is not None:
        known, first = counted(len(start.evaluations), "evaluation"), counted(len(start.designs), "design")
        _section("Start", f"{known} at no cost, and {first} to simulate first")
    title = "Baseline" if design == study.baseline else "Design"
    _section(title, table(("variable", "value", "unit"), _design_rows(study, design)))
    _print_job_script(study)
    scratch = _scratch_folder(study, on_cluster)
    warnings = start.warnings | study_warnings(bundle, problem)
    _warn(warnings)
    if not on_cluster and (
        remark := local_remark(
            study.model_copy(update={"cluster": ClusterSettings(**study.cluster.portable_table())})
        )
    ):
        say(f"\n{remark.capitalize()}{'' if study.cluster.kind == 'local' else '; consider --cluster'}.")
    say(f"\nSimulating {'on the cluster, from' if on_cluster else 'under'} {scratch} ...")
    outcome, details = (_simulate_on_cluster if on_cluster else _simulate)(study, package, design, scratch)
    judged = problem.evaluation(Trial(check.TRIAL_ID, design), outcome)
    outcome = replace(outcome, status=judged.status, outputs=judged.outputs, reason=judged.reason)
    workdir = details.workdir

    _section("Rendered", "\n".join(_rendered_lines(package.job, design, workdir)))
    rows = list(_output_rows(study, outcome, details))
    _section("Outputs", table(("output", "value", "role", "read from"), rows) if rows else "")
    _warn({cause: detail for cause, detail in outcome.warnings.items() if cause not in warnings})
    if outcome.status != "ok":
        _section("End of the log", outcome.log or "(nothing was printed)")
    log = f" (log: {LOG_FILE})" if (workdir / LOG_FILE).exists() else ""
    _section("Work directory", f"{workdir}{log}")
    if outcome.status != "ok":
        advice = None
        if not (on_cluster or judged.raw):
            advice = check.diagnose_path(package, design, workdir, outcome, env=_slot_here(study, scratch))
        elif study.cluster.kind in BATCH_KINDS and not judged.raw:
            advice = "if it works without --cluster, look at setup and launcher under [cluster]"
        if code := re.match(r"exit code (\d+)$", outcome.reason or ""):
            advice = advice or f"if this solver gives that code on success, add exit_codes = [0, {code[1]}]"
        advice = advice or "look in the work directory, or try another design with --set NAME=VALUE"
        raise RunError(f"the simulation failed: {outcome.reason}\n{advice[0].upper()}{advice[1:]}.")
    _section("Time", _time_estimate(study, outcome))
    verdict = (
        "The study runs, but see the warnings above" if warnings or outcome.warnings else "The study works"
    )
    if study.cluster.kind in BATCH_KINDS and not on_cluster:
        say("\nThat ran on this host. To try one real job, with its setup lines and launcher, add --cluster.")
    say(f"\n{verdict}. Next: mpp run {shlex.quote(str(path))}")


def _warn(warnings: dict[str, str]) -> None:
    if warnings:
        say("".join(f"\nwarning: {cause}: {detail}" for cause, detail in warnings.items()))


def _print_job_script(study: Study) -> None:
    if study.cluster.kind in BATCH_KINDS:
        from mpp_dist.cluster.providers.batch.script import job_script
        from mpp_dist.run.study_source import default_directory

        # The script is not indented, so that it can be pasted.
        print(f"\nJob script\n{plain(job_script(study, default_directory(study))).rstrip()}", flush=True)


def _simulate(study: Study, package: Package, design: Design, scratch: Path) -> tuple[Outcome, TaskDetails]:
    try:
        return check.simulate_once(package, design, scratch, env=_slot_here(study, scratch))
    except UnfitHostError as error:
        _section("End of the log", error.log)
        note = "\n`mpp check` simulates on this host, without the setup lines of [cluster]; try --cluster."
        raise StudyError(f"simulation: {error}{note if study.cluster.kind in BATCH_KINDS else ''}") from None
    except InterruptedError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise RunError(
            f"{scratch} can't be written ({error.strerror}); free it, or set cluster.scratch"
        ) from None


def _slot_here(study: Study, scratch: Path) -> dict[str, str]:
    cluster = study.cluster
    try:
        return lone_slot(SlotShape(*cluster.shape), cluster.portable_table().get("launcher"), scratch)
    except RunError as error:
        raise StudyError(f"{error}{'' if cluster.kind == 'local' else ', or add --cluster'}") from None


def _simulate_on_cluster(
    study: Study, package: Package, design: Design, folder: Path
) -> tuple[Outcome, TaskDetails]:
    from mpp_dist.cluster.providers.batch.commands import BatchQueue
    from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
    from mpp_dist.cluster.providers.lone_trial import simulate_on_cluster

    once = replace(package, job=replace(package.job, keep="front", retries=0, retry_on=(), restart=None))
    explained = simulate_on_cluster(study, once, Task(check.TRIAL_ID, design), folder, say)
    cores = (f"{counted(count, 'core')} on {host}" for host, count in Counter(explained.ranks).items())
    _section("Slot", ", ".join(cores))
    if study.cluster.kind in BATCH_KINDS:
        # A setup line that fails doesn't end the job, and shows only here.
        job = (explained.outcome.worker or "").removeprefix(WORKER_PREFIX)
        if log := BatchQueue(study, folder).log(job):
            _section(f"End of {log[0]}", log[1])
    return explained.outcome, explained.details


def _scratch_folder(study: Study, on_cluster: bool) -> Path:
    """Return a folder in the place where a run would simulate, since a solver may depend on the path."""
    name = "check-" + re.sub(r"[^\w.-]+", "-", study.name)[:60]
    if on_cluster:
        return study.folder / "runs" / f"{name}-cluster"  # The jobs must see it, as they must a run's.
    if study.cluster.scratch and "$" not in (expanded := os.path.expandvars(study.cluster.scratch)):
        home, name = study.folder / Path(expanded).expanduser(), f"mpp-{os.getuid()}-{name}"
    else:
        home = study.folder / "runs"
    existing = next(folder for folder in (home, *home.parents) if folder.exists())
    if os.access(existing, os.W_OK) and not (home / name / "journal.jsonl").exists():
        return home / name
    return Path(tempfile.mkdtemp(prefix="mpp-check-"))


def _design_rows(study: Study, design: Design) -> Iterator[tuple[object, ...]]:
    """Yield a row for each variable. Neighbouring items of a list share one if they are equal."""
    for name, variable in study.problem.variables.items():
        items = zip(study.problem.columns(name), items_of(design[name]), strict=True)
        for value, equal in itertools.groupby(items, key=lambda item: item[1]):
            first, *rest = (column for column, _ in equal)
            yield f"{first} to {rest[-1]}" if rest else first, value, variable.unit or ""


def _rendered_lines(job: Job, design: Design, workdir: Path) -> Iterator[str]:
    """Yield the command as it was run, and the lines of each template that rendering changed."""
    if job.command:
        try:
            template = CommandTemplate(job.command, job.formulas)
            line = template.render(Task(check.TRIAL_ID, design), job.cores).strip()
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


def _output_rows(study: Study, outcome: Outcome, details: TaskDetails) -> Iterator[tuple[object, ...]]:
    problem = study.problem
    declared = dict.fromkeys([*problem.output_names, *study.outputs, *problem.formulas])
    extras = [name for name in outcome.outputs if name not in declared][:_SHOWN_EXTRAS]
    for name in [*declared, *extras] if details.origins or outcome.outputs else ():
        read, origin = details.origins.get(name, (None, ""))
        if name in problem.formulas:
            origin = textwrap.shorten(f"= {problem.formulas[name]}", 60, placeholder=" ...")
        value = outcome.outputs.get(name, read)
        roles: list[str] = [problem.objectives[name]] if name in problem.objectives else []
        if (constraint := problem.constraints.get(name)) and value is not None:
            roles.append(_verdict(constraint, value))
            if isinstance(value, list) and value:
                worst = constraint.worst(value)
                name, value = f"{name}_{value.index(worst) + 1}, the worst", worst
        shown = value if value is None or isinstance(value, int | float) else f"{value!r:.30}"
        yield name, shown, ", ".join(roles), origin


def _verdict(constraint: Constraint, value: float | list[float]) -> str:
    limits = {"=": constraint.equals, ">=": constraint.min, "<=": constraint.max}
    text = " and ".join(f"{sign} {number(limit)}" for sign, limit in limits.items() if limit is not None)
    met = [constraint.margin(item) >= 0 for item in items_of(value)]
    if isinstance(value, list):
        return f"{text}: met by {sum(met)} of {len(met)}"
    return f"{text}: {'met' if all(met) else 'not met'}"


def _time_estimate(study: Study, outcome: Outcome) -> str:
    seconds = (outcome.finished or 0) - (outcome.started or 0)
    cluster = study.cluster
    slots = cluster.slots or 1
    if cluster.kind in BATCH_KINDS:
        slots = min(cluster.slots or sys.maxsize, cluster.job_count * cluster.job_slots)
    elif cluster.kind == "local":
        slots = local_slots(study)
    total = format_duration(seconds * math.ceil(study.budget / slots))
    run = f"{study.budget:,} on {counted(slots, 'slot')}"
    return f"{format_duration(seconds)} for this simulation, so about {total} for {run}"


def _section(title: str, text: str) -> None:
    if text:
        print(f"\n{title}\n{textwrap.indent(plain(text), '  ')}", flush=True)
