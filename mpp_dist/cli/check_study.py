"""Does the work of `mpp check`. It is kept apart from the command so that `mpp --help` needn't import it."""

import itertools
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mpp_dist.cli.check_places import (
    Simulate,
    on_the_cluster,
    on_this_host,
    print_job_script,
    scratch_folder,
    simulate_under,
)
from mpp_dist.cli.check_tables import (
    CURVE_COLUMNS,
    CheckedTask,
    curve_rows,
    design_table,
    level_table,
    output_rows,
    print_section,
    rendered_lines,
    titled,
    undrawn_curves,
)
from mpp_dist.cli.time_estimate import time_estimate
from mpp_dist.cluster.providers.choose import local_remark
from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Task, Trial, trial_seed
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import suggest
from mpp_dist.problem.tables.gradients import read_gradients
from mpp_dist.simulation import check
from mpp_dist.simulation.job import LOG_FILE
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.packaging.packing import load_valid, pack_study
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from mpp_dist.simulation.pictures import missing_pictures
from mpp_dist.simulation.pipeline import Pipeline, place_of
from mpp_dist.simulation.simulator import TaskDetails
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS, ClusterSettings
from mpp_dist.terminal import counted, listing, plain, say, table
from mpp_dist.warm_start import read_study_start


class GradientOptions(NamedTuple):
    step: float
    directions: int


class _CheckedTrial(NamedTuple):
    trial: Trial
    evaluation: Evaluation
    tasks: list[CheckedTask]


def check_study(
    study: Study,
    path: Path,
    values: Sequence[str],
    *,
    on_cluster: bool = False,
    fidelity: str | None = None,
    gradients: GradientOptions | None = None,
) -> None:
    if on_cluster and study.cluster.kind == "local":
        raise StudyError(
            '--cluster: the study names no cluster; set kind under [cluster], as in kind = "slurm"'
        )
    problem, levels = study.problem, _levels(study.problem, fidelity)
    if gradients and not problem.gradients:
        raise StudyError("--gradients: the study has none; name the outputs that hold them under [gradients]")
    counts = (len(problem.flat.variables), len(problem.objectives), len(problem.flat.constraints))
    sizes = ", ".join(map(counted, counts, ("variable", "objective", "constraint")))
    bundle = pack_study(study, ship=study.cluster.kind != "local")
    valid = load_valid(study)
    start = read_study_start(study, valid, bundle.fingerprints)
    design = check.choose_design(problem, values, valid, study.baseline, off_centre=bool(gradients))
    print(plain(f"{study.name}: {sizes}, a budget of {study.budget:,}"))
    if study.start is not None:
        known = counted(len(start.evaluations), "evaluation")
        if coarse := sum(each.coarse for each in start.evaluations):
            known += f" ({coarse:,} coarse)"
        first = counted(len(start.designs) + len(start.coarse_designs), "design")
        print_section("Start", f"{known} at no cost, and {first} to simulate first")
    title = "Baseline" if design == study.baseline else "Design"
    print_section(title, design_table(problem, design))
    print_job_script(study)
    scratch = scratch_folder(study, on_cluster)
    warnings = start.warnings | study_warnings(bundle, problem) | study.search.notices(problem)
    _warn(warnings)
    here = study.model_copy(update={"cluster": ClusterSettings(**study.cluster.portable_table())})
    if not on_cluster and (remark := local_remark(here)):
        say(f"\n{remark.capitalize()}{'' if study.cluster.kind == 'local' else '; consider --cluster'}.")
    say(f"\nSimulating {'on the cluster, from' if on_cluster else 'under'} {scratch} ...")
    checker = _Checker(study, bundle, scratch, on_cluster, warnings)
    with (on_the_cluster if on_cluster else on_this_host)(study, bundle, scratch) as simulate:
        results = []
        for number, level in enumerate(levels, check.TRIAL_ID):
            seed = trial_seed(study.seed or 0, number) if problem.noise else None
            results.append(checker.show(Trial(number, design, level, seed), simulate))
        if results[1:]:
            print_section("Levels", level_table(problem, [each.evaluation for each in results]))
            checker.warn(_idle_levels(problem, [each.evaluation for each in results]))
        if gradients:
            checker.compare_gradients(results[-1], simulate, valid, gradients)
    if not results[-1].evaluation.coarse:
        tasks = [each.result for each in results[-1].tasks]
        print_section("Time", time_estimate(study, checker.pipeline.costs, tasks))
    verdict = "The study runs, but see the warnings above" if checker.warnings else "The study works"
    if study.cluster.kind in BATCH_KINDS and not on_cluster:
        say("\nThat ran on this host. To try one real job, with its setup lines and launcher, add --cluster.")
    if problem.gradients and not gradients:
        say("\nTo compare the gradients with finite differences, add --gradients.")
    say(f"\n{verdict}. Next: mpp run {shlex.quote(str(path))}")


def _levels(problem: Problem, chosen: str | None) -> list[str | None]:
    """Return the levels to simulate at, or None alone for a study that has no levels."""
    if chosen is not None and chosen not in problem.fidelities:
        advice = (
            suggest(chosen, problem.fidelities) if problem.fidelities else "the study has no [fidelities]"
        )
        raise StudyError(f"--fidelity: {chosen!r} is not a level; {advice}")
    return [chosen] if chosen or not problem.fidelities else list(problem.fidelities)


def _idle_levels(problem: Problem, evaluations: Sequence[Evaluation]) -> dict[str, str]:
    """Return a warning if two levels gave the very same outputs, as they do if their values are not used."""
    for cheaper, dearer in itertools.pairwise(evaluations):
        outputs = [[each.outputs[name] for name in problem.output_names] for each in (cheaper, dearer)]
        if outputs[0] and outputs[0] == outputs[1]:
            same = f"{cheaper.fidelity} and {dearer.fidelity} gave exactly the same outputs"
            return {"levels are alike": f"{same}; see that the simulation uses the values under [fidelities]"}
    return {}


class _Checker:
    """Simulates trials and prints what became of them. `warnings` has those that were printed so far."""

    def __init__(
        self, study: Study, bundle: Bundle, scratch: Path, on_cluster: bool, warnings: dict[str, str]
    ) -> None:
        self._study, self._bundle, self._scratch, self._on_cluster = study, bundle, scratch, on_cluster
        self.pipeline, self.warnings = Pipeline(study, bundle.stage_fingerprints), dict(warnings)

    def warn(self, warnings: dict[str, str]) -> None:
        _warn({cause: detail for cause, detail in warnings.items() if cause not in self.warnings})
        self.warnings |= warnings

    def show(self, trial: Trial, simulate: Simulate) -> _CheckedTrial:
        """Simulate a trial and print all about it. Raise RunError if it fails."""
        study, problem = self._study, self._study.problem
        if trial.fidelity:
            print(f"\nAt level {trial.fidelity}", flush=True)
        raw, ran = _run_every_task(self.pipeline, trial, simulate)
        judged = problem.evaluation(trial, raw)
        for each in ran:
            job = self._bundle.packages[each.task.stage].job
            print_section(
                titled("Rendered", each.task),
                "\n".join(rendered_lines(job, each.task, each.details.workdir)),
            )
        rows = list(output_rows(study, judged, ran))
        print_section("Outputs", table(("output", "value", "role", "read from"), rows) if rows else "")
        if problem.curves and raw.status == "ok":
            print_section("Curves", table(CURVE_COLUMNS, curve_rows(problem, judged.outputs)))
            self.warn(dict(undrawn_curves(problem, judged.outputs)))
        self.warn(judged.warnings)
        drawn = [(each, *entry) for each in ran for entry in each.result.outcome.pictures.items()]
        print_section(
            "Pictures", "\n".join(str(each.details.workdir / name) for each, name, kept in drawn if kept)
        )
        if judged.status == "ok" and not judged.coarse:
            self.warn(missing_pictures(study.pictures, [name for _, name, _ in drawn]))
        # A coarse level may well do without an adjoint.
        if not judged.coarse and (unusable := read_gradients(problem, judged).faults):
            reasons = "; ".join(list(unusable.values())[:3])
            self.warn({"gradients missing": f"{reasons}; the search goes on without, and takes longer"})
        if judged.failed:
            print_section("End of the log", judged.log or "(nothing was printed)")
        print_section(
            "Work directories" if ran[1:] else "Work directory", "\n".join(map(_directory_line, ran))
        )
        in_a_run = _with_screens(self.pipeline, trial, ran)
        if screened := in_a_run.status == "screened":
            say(f"\nIn a run, this design is {in_a_run.reason}. The check went on, to try every stage.")
        if judged.failed:
            print_section("Not run", _tasks_not_run(study, ran))
            advice = self._advice(trial, judged, ran, screened=screened)
            level = f" at level {trial.fidelity}" if trial.fidelity else ""
            raise RunError(f"the simulation failed{level}: {judged.reason}\n{advice[0].upper()}{advice[1:]}.")
        return _CheckedTrial(trial, judged, ran)

    def _advice(
        self, trial: Trial, failure: Evaluation, ran: Sequence[CheckedTask], *, screened: bool
    ) -> str:
        advice = None
        if screened:
            advice = "a run would not have got so far; try a design that passes, with --set NAME=VALUE"
        elif not (self._on_cluster or failure.raw) and ran:
            repeat = partial(simulate_under, self._study, self._bundle, trial)
            advice = check.diagnose_path(ran[-1].details.workdir, failure.outcome, repeat)
        elif self._study.cluster.kind in BATCH_KINDS and not failure.raw:
            advice = "if it works without --cluster, look at setup and launcher under [cluster]"
        if code := re.search(r"(?:^|^stage [^:]+: )exit code (\d+)$", failure.reason or ""):
            advice = advice or f"if this solver gives that code on success, add exit_codes = [0, {code[1]}]"
        return advice or "look in the work directory, or try another design with --set NAME=VALUE"

    def compare_gradients(
        self,
        base: _CheckedTrial,
        simulate: Simulate,
        valid: Callable[[Design], bool] | None,
        options: GradientOptions,
    ) -> None:
        """Print how the gradients of `base` agree with finite differences. Raise RunError if one is wrong."""
        from mpp_dist.cli.check_gradients import check_gradients

        problem, numbers = self._study.problem, itertools.count(1)
        known = {each.task.key: each.result.outcome for each in base.tasks if each.task.key}

        def simulate_near(design: Design) -> Evaluation:
            # With the same seed, the noise is as alike as the simulation can make it.
            trial = replace(base.trial, id=base.trial.id + (number := next(numbers)), design=design)
            say(f"simulation {number} ...")
            outcome, results = self.pipeline.without_screens().run(
                trial, lambda task: known.get(task.key or "") or simulate(check.under_its_trial(task))[0]
            )
            if outcome.status == "ok":
                Store(self._scratch).discard(check.own_id(trial.id, each) for each in results)
            return problem.evaluation(trial, outcome)

        findings = check_gradients(problem, base.evaluation, simulate_near, valid, **options._asdict())
        print_section("Gradients", findings.table)
        self.warn(findings.warnings)
        if findings.faults:
            raise RunError("\n  ".join(["the gradients can't be relied on:", *findings.faults]))


def _run_every_task(
    pipeline: Pipeline, trial: Trial, simulate: Simulate
) -> tuple[Outcome, list[CheckedTask]]:
    """Simulate until a task fails. A screen ends nothing, as it would leave the later stages unchecked."""
    seen: list[tuple[Task, TaskDetails]] = []

    def run(task: Task) -> Outcome:
        if task.stage:
            say(f"{place_of(task)} ...")
        outcome, details = simulate(check.under_its_trial(task))
        seen.append((task, details))
        return outcome

    outcome, results = pipeline.without_screens().run(trial, run)
    ran = [CheckedTask(task, result, details) for (task, details), result in zip(seen, results, strict=True)]
    tested = _with_screens(pipeline, trial, ran)
    # A screen that can't be tested would fail every design of a run.
    return (tested if outcome.status == "ok" and tested.status == "failed" else outcome), ran


def _with_screens(pipeline: Pipeline, trial: Trial, ran: Sequence[CheckedTask]) -> Outcome:
    """Return the outcome that a run would have made of these tasks."""
    outcomes = {each.task.id: each.result.outcome for each in ran}
    return pipeline.run(trial, lambda task: outcomes[task.id])[0]


def _directory_line(ran: CheckedTask) -> str:
    workdir = ran.details.workdir
    return f"{workdir} (log: {LOG_FILE})" if (workdir / LOG_FILE).exists() else str(workdir)


def _tasks_not_run(study: Study, ran: Sequence[CheckedTask]) -> str:
    done = {(each.task.stage, each.task.point) for each in ran}
    every = ((name, point) for name, stage in study.pipeline.items() for point in stage.points)
    return listing([".".join(filter(None, each)) for each in every if each not in done])


def _warn(warnings: dict[str, str]) -> None:
    if warnings:
        say("".join(f"\nwarning: {cause}: {detail}" for cause, detail in warnings.items()))
