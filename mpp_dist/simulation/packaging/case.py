"""Lists the case folder's files."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.simulation.job import TEMPLATE_SUFFIX, Case, Phrase, matches
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.store import STORE_FOLDER
from mpp_dist.study import Study
from mpp_dist.study.stages import Stage

MAX_CASE_FILES = 100_000
_SEARCHED_BYTES = 1 << 20
_NEVER_INPUTS = ("__pycache__", ".git", ".hg", ".svn")
_RUN_OR_ENVIRONMENT_MARKERS = ("journal.jsonl", f"{STORE_FOLDER}/outcomes", "pyvenv.cfg", "conda-meta")


def case_folder(study: Study, stage: Stage) -> Path | None:
    """Return the absolute path of a stage's case, if it has one."""
    name = stage.simulation.case
    return None if name is None else (study.folder / Path(name).expanduser()).resolve()


def head(path: Path) -> bytes:
    """Return as much of a file as is searched for names."""
    with path.open("rb") as file:
        return file.read(_SEARCHED_BYTES)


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
    settings, folder = stage.simulation, case_folder(study, stage)
    if folder is None:
        return None, []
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
