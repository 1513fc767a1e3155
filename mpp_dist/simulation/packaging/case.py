"""Lists the case folder's files, and checks its templates before any trial needs them."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.problem.declared import suggest
from mpp_dist.simulation.job import TEMPLATE_SUFFIX, Case, Phrase, SimulationError, matches
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.store import STORE_FOLDER
from mpp_dist.simulation.templates import MAX_TEMPLATE_BYTES, CommandTemplate, FileTemplate
from mpp_dist.study import Study
from mpp_dist.study.stages import Stage

MAX_CASE_FILES = 100_000
_NEVER_INPUTS = ("__pycache__", ".git", ".hg", ".svn")
_RUN_OR_ENVIRONMENT_MARKERS = ("journal.jsonl", f"{STORE_FOLDER}/outcomes", "pyvenv.cfg", "conda-meta")


def list_case(
    study: Study,
    stage: Stage,
    written: Iterable[str],
    phrases: Iterable[Phrase],
    skip: Callable[[Path], bool],
) -> tuple[Case | None, list[str]]:
    """Return the case, and the old results that are left out of it.

    Those are the files that match `written`, and the logs that already hold one of the `phrases`. A result
    that a run by hand left in the case would pass for the result of every trial whose solver fails silently.
    """
    settings = stage.simulation
    if settings.case is None:
        return None, []
    folder = (study.folder / Path(settings.case).expanduser()).resolve()
    if not folder.exists():
        raise StudyError(f"simulation.case: {folder} doesn't exist; correct the path")
    if not folder.is_dir():
        raise StudyError(f"simulation.case: {folder} is a file; name the folder that holds it")
    links: dict[str, str] = {}

    def is_not_copied(path: Path) -> bool:
        if not skip(path) and (target := inner_target(path, folder, skip)):
            links[str(path.relative_to(folder))] = target
            return True
        return skip(path)

    paths = list(itertools.islice(walk(folder, is_not_copied), MAX_CASE_FILES + 1))
    if len(paths) > MAX_CASE_FILES:
        raise StudyError(
            f"simulation.case: {folder} has over {MAX_CASE_FILES:,} files; keep only the inputs there"
        )
    folders = [str(path.relative_to(folder)) for path in paths if path.is_dir()]
    names = [str(path.relative_to(folder)) for path in paths if not path.is_dir()]
    for pattern in () if study.stages else settings.link:  # A stage may link what an earlier one writes.
        if not any(matches(name, pattern) for name in (*names, *links)):
            raise StudyError(
                f"simulation.link: nothing in {folder} matches {pattern!r}; correct or remove it"
            )
    templates = [name for name in names if Path(name).suffix == TEMPLATE_SUFFIX]
    rendered = {name.removesuffix(TEMPLATE_SUFFIX) for name in templates}
    if clash := rendered.intersection(folders):
        raise StudyError(f"simulation.case: {min(clash)} is both a folder and a template; rename one")
    patterns = list(written)
    plain = [name for name in names if Path(name).suffix != TEMPLATE_SUFFIX and name not in rendered]
    stale = {name for name in plain if any(matches(name, pattern) for pattern in patterns)}
    for phrase in phrases:
        logs = matching_files(folder, phrase.file) if phrase.file else []
        by_name = {str(log.relative_to(folder)): log for log in logs}
        stale |= {name for name in by_name.keys() & plain if line_in_file(by_name[name], phrase.text)}
    linked = {name for name in plain if any(matches(name, pattern) for pattern in settings.link)} - stale
    copied = [name for name in plain if name not in stale and name not in linked]
    links = {name: target for name, target in links.items() if name not in rendered}
    case = Case(str(folder), tuple(folders), tuple(copied), tuple(templates), tuple(sorted(linked)), links)
    return case, sorted(stale)


def inner_target(path: Path, case: Path, skip: Callable[[Path], bool]) -> str | None:
    """Return the relative target of a symbolic link that leads to another place in the case, else None.

    Such a link must stay a link, because its target may be rendered for each trial or written by the solver.
    """
    if not path.is_symlink() or path.suffix == TEMPLATE_SUFFIX:
        return None
    real = Path(os.path.realpath(path))
    if real.is_symlink():
        raise StudyError(f"simulation.case: {path} is part of a loop of links; remove it")
    # The target as written comes first, since it may lie in a folder that is itself linked from outside.
    for target in (Path(os.path.normpath(path.parent / path.readlink())), real):
        if target.is_relative_to(case) and Path(os.path.realpath(target)) == real and target != path:
            inside = [step for step in (target, *target.parents) if case in step.parents]
            if any(is_skipped(step, skip) for step in inside):
                return None
            rendered = target.with_suffix("") if target.suffix == TEMPLATE_SUFFIX else target
            return os.path.relpath(rendered, path.parent)
    return None


def check_templates(study: Study, stage: Stage, case: Case | None) -> tuple[Case | None, set[str]]:
    """Refuse a template that no task could fill. Return the stage's case, and the names that it uses.

    Stages may share a case. Each then leaves out the templates that only another one can fill.
    """
    settings, formulas = stage.simulation, study.problem.formula_set
    others = [each for each in study.pipeline.values() if each.simulation.case == settings.case]
    try:
        templates: dict[str, CommandTemplate | FileTemplate] = {
            "": CommandTemplate(settings.command or "", formulas)
        }
        if settings.restart:
            templates["/"] = CommandTemplate(settings.restart, formulas)
            templates["/"].name = "simulation.restart"
        for name in case.templates if case else ():
            path = Path(case.folder if case else "", name)
            if path.stat().st_size > MAX_TEMPLATE_BYTES:
                raise StudyError(
                    f"{path} is larger than a template may be ({MAX_TEMPLATE_BYTES:,} bytes); "
                    "move the mesh into a plain file that the deck includes"
                )
            shown = path.relative_to(study.folder) if path.is_relative_to(study.folder) else path
            templates[name] = FileTemplate(str(shown), path.read_bytes(), formulas)
    except SimulationError as error:
        raise StudyError(str(error)) from None
    used: set[str] = set()
    for name, template in templates.items():
        if not _unknown_names(template, study, stage):
            used |= template.uses().keys()
            continue
        is_run = (
            isinstance(template, CommandTemplate)
            or name.removesuffix(TEMPLATE_SUFFIX) in f"{settings.command} {settings.stdin}"
        )
        if is_run or all(_unknown_names(template, study, other) for other in others):
            # The stage that comes nearest to filling it says best what is wrong.
            nearest = (
                stage
                if is_run
                else min(others, key=lambda other: len(_unknown_names(template, study, other)))
            )
            word, line = min(_unknown_names(template, study, nearest).items(), key=lambda item: item[1])
            raise StudyError(f"{template.name}, line {line}: {_why_unknown(word, study, nearest)}")
        assert case is not None
        case = replace(case, templates=tuple(each for each in case.templates if each != name))
    return case, used | {*formulas.needed_for(used), *formulas.sources(used)}


def _unknown_names(template: CommandTemplate | FileTemplate, study: Study, stage: Stage) -> dict[str, int]:
    """Return the names that a task of this stage would not have, each with its first line."""
    problem, earlier = study.problem, [study.pipeline[name] for name in stage.earlier]
    known = {
        *stage.uses,
        *next(iter(stage.points.values())),
        *problem.formula_set.of_variables(stage.uses).texts,
    }
    known |= {name for each in earlier for output in each.gives for name in (output, *each.items(output))}
    unknown = template.unknown(known)
    unknown |= {
        name: line for name, line in template.uses().items() if name in problem.formulas and name not in known
    }
    if any(each.is_open for each in earlier):
        # Only a simulation can show what else those give, so any name that means nothing else may be theirs.
        taken = {*problem.variables, *problem.formulas}
        taken |= {
            name
            for each in study.pipeline.values()
            for name in (*each.gives, *next(iter(each.points.values())))
        }
        return {name: line for name, line in unknown.items() if name in taken}
    return unknown


def _why_unknown(name: str, study: Study, stage: Stage) -> str:
    variables, formulas = study.problem.variables, study.problem.formula_set
    if name in variables or name in formulas.exact:
        unused = next(
            each for each in (name, *formulas.sources([name])) if each in variables and each not in stage.uses
        )
        return f"stage {stage.name} reads {unused!r}, which is outside its `uses`; add it there"
    if owner := next((each for each in study.pipeline.values() if each.name and name in each.gives), None):
        return f"{name!r} is an output of stage {owner.name}, which stage {stage.name} does not need"
    given = [output for each in stage.earlier for output in study.pipeline[each].gives]
    advice = suggest(name, [*variables, *formulas.exact, *next(iter(stage.points.values())), *given])
    if odd := next((v for v in variables if not v.isidentifier() and name in v), None):
        advice = f'write design["{odd}"] for a name like that'
    if (stem := name.rpartition("_")[0]) in study.problem.variable_counts:
        advice = f"{stem} is a list here, and its first item is {stem}[0]"
    if name in formulas.texts:
        output = next(source for source in formulas.sources([name]) if source not in variables)
        advice = f"it is a formula of {output!r}, which is no variable either"
    return f"{name!r} is not a variable; {advice}"


def walk(root: Path, skip: Callable[[Path], bool], above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield every folder and file below `root`, parents first. Follow links; skip runs and environments."""
    above = (*above, root.resolve())
    for path in sorted(root.iterdir()):
        if path.name in _NEVER_INPUTS or skip(path):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() in above:
            raise StudyError(f"{path} links back to a folder above it; remove the link")
        elif not is_skipped(path, lambda _: False):
            yield path
            yield from walk(path, skip, above)


def is_skipped(folder: Path, skip: Callable[[Path], bool]) -> bool:
    """Return whether `walk` stays out of this folder."""
    marked = any((folder / mark).exists() for mark in _RUN_OR_ENVIRONMENT_MARKERS)
    return marked or folder.name in _NEVER_INPUTS or skip(folder)
