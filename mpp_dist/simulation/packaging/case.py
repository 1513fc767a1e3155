"""Lists the case folder's files, and checks its templates before any trial needs them."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from mpp_dist.errors import StudyError
from mpp_dist.problem.declared import suggest
from mpp_dist.simulation.job import TEMPLATE_SUFFIX, Case, Phrase, SimulationError
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.store import STORE_FOLDER
from mpp_dist.simulation.templates import MAX_TEMPLATE_BYTES, CommandTemplate, FileTemplate
from mpp_dist.study import Study

MAX_CASE_FILES = 100_000
_NEVER_INPUTS = ("__pycache__", ".git", ".hg", ".svn")
_RUN_OR_ENVIRONMENT_MARKERS = ("journal.jsonl", f"{STORE_FOLDER}/outcomes", "pyvenv.cfg", "conda-meta")


def list_case(
    study: Study, written: Iterable[str], phrases: Iterable[Phrase], skip: Callable[[Path], bool]
) -> tuple[Case | None, list[str]]:
    """Return the case, and the old results that are left out of it.

    Those are the files that match `written`, and the logs that already hold one of the `phrases`. A result
    that a run by hand left in the case would pass for the result of every trial whose solver fails silently.
    """
    settings = study.simulation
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
    for pattern in settings.link:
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


def check_templates(study: Study, case: Case | None) -> set[str]:
    """Refuse a template that no design could fill, and return the names that the templates use."""
    variables, formulas = study.problem.variables, study.problem.formula_set
    used: set[str] = set()
    try:
        templates: list[CommandTemplate | FileTemplate] = [
            CommandTemplate(study.simulation.command or "", formulas)
        ]
        if study.simulation.restart:
            templates.append(CommandTemplate(study.simulation.restart, formulas))
            templates[-1].name = "simulation.restart"
        for path in (Path(case.folder, name) for name in case.templates) if case else ():
            if path.stat().st_size > MAX_TEMPLATE_BYTES:
                raise StudyError(
                    f"{path} is larger than a template may be ({MAX_TEMPLATE_BYTES:,} bytes); "
                    "move the mesh into a plain file that the deck includes"
                )
            shown = path.relative_to(study.folder) if path.is_relative_to(study.folder) else path
            templates.append(FileTemplate(str(shown), path.read_bytes(), formulas))
    except SimulationError as error:
        raise StudyError(str(error)) from None
    for template in templates:
        for name, line in sorted(template.unknown(variables).items(), key=lambda item: item[1]):
            advice = suggest(name, [*variables, *formulas.exact])
            if odd := next((v for v in variables if not v.isidentifier() and name in v), None):
                advice = f'write design["{odd}"] for a name like that'
            if (stem := name.rpartition("_")[0]) in study.problem.variable_counts:
                advice = f"{stem} is a list here, and its first item is {stem}[0]"
            if name in formulas.texts:
                output = next(source for source in formulas.sources([name]) if source not in variables)
                advice = f"it is a formula of {output!r}, which is no variable either"
            raise StudyError(f"{template.name}, line {line}: {name!r} is not a variable; {advice}")
        used |= template.uses().keys()
    return used | {*formulas.needed_for(used), *formulas.sources(used)}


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


def matches(name: str, pattern: str) -> bool:
    """Return whether `pattern` matches this relative path or a folder above it. `**` matches any folders."""
    return _matches(PurePosixPath(name).parts, PurePosixPath(pattern).parts)


def _matches(parts: tuple[str, ...], pattern: tuple[str, ...]) -> bool:
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[start:], pattern[1:]) for start in range(len(parts) + 1))
    fits = bool(parts) and (parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0]))
    return fits and _matches(parts[1:], pattern[1:])
