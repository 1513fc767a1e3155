"""Taking stock of the case folder, and checking its templates before any trial needs them."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.problem.declared import suggest
from mpp_dist.simulation import files
from mpp_dist.simulation.job import Case, SimulationError
from mpp_dist.simulation.templates import MAX_TEMPLATE_BYTES, CommandTemplate, FileTemplate
from mpp_dist.simulation.workdir import TEMPLATE_SUFFIX
from mpp_dist.study import Study

MAX_CASE_FILES = 100_000


def list_case(
    study: Study, written: Iterable[str], skip: Callable[[Path], bool]
) -> tuple[Case | None, list[str]]:
    """The case, and the files left out of it because they match `written`.

    A result that a run by hand left in the case would pass for the result of every trial whose solver
    fails without a word.
    """
    settings = study.simulation
    if settings.case is None:
        return None, []
    folder = (study.folder / Path(settings.case).expanduser()).resolve()
    if not folder.is_dir():
        what = (
            "is a file; name the folder that holds it"
            if folder.exists()
            else "doesn't exist; correct the path"
        )
        raise StudyError(f"simulation.case: {folder} {what}")
    paths = list(itertools.islice(files.walk(folder, skip), MAX_CASE_FILES + 1))
    if len(paths) > MAX_CASE_FILES:
        raise StudyError(
            f"simulation.case: {folder} has over {MAX_CASE_FILES:,} files; keep only the inputs there"
        )
    folders = [str(path.relative_to(folder)) for path in paths if path.is_dir()]
    names = [str(path.relative_to(folder)) for path in paths if not path.is_dir()]
    for pattern in settings.link:
        if not any(files.matches(name, pattern) for name in names):
            raise StudyError(
                f"simulation.link: nothing in {folder} matches {pattern!r}; correct or remove it"
            )
    templates = [name for name in names if Path(name).suffix == TEMPLATE_SUFFIX]
    rendered = {name.removesuffix(TEMPLATE_SUFFIX) for name in templates}
    if clash := rendered.intersection(folders):
        raise StudyError(f"simulation.case: {min(clash)} is both a folder and a template; rename one")
    patterns = list(written)
    plain = [name for name in names if Path(name).suffix != TEMPLATE_SUFFIX and name not in rendered]
    stale = {name for name in plain if any(files.matches(name, pattern) for pattern in patterns)}
    linked = {
        name for name in plain if any(files.matches(name, pattern) for pattern in settings.link)
    } - stale
    copied = [name for name in plain if name not in stale and name not in linked]
    case = Case(str(folder), tuple(folders), tuple(copied), tuple(templates), tuple(sorted(linked)))
    return case, sorted(stale)


def check_templates(study: Study, case: Case | None) -> set[str]:
    """Refuse a template that no design could fill. Returns the names that the templates use."""
    variables = study.problem.variables
    used: set[str] = set()
    try:
        templates: list[CommandTemplate | FileTemplate] = [CommandTemplate(study.simulation.command or "")]
        for path in (Path(case.folder, name) for name in case.templates) if case else ():
            if path.stat().st_size > MAX_TEMPLATE_BYTES:
                raise StudyError(
                    f"{path} is larger than a template may be ({MAX_TEMPLATE_BYTES:,} bytes); "
                    "move the mesh into a plain file that the deck includes"
                )
            shown = path.relative_to(study.folder) if path.is_relative_to(study.folder) else path
            templates.append(FileTemplate(str(shown), path.read_bytes()))
    except SimulationError as error:
        raise StudyError(str(error)) from None
    for template in templates:
        for name, line in sorted(template.unknown(variables).items(), key=lambda item: item[1]):
            odd = next((v for v in variables if not v.isidentifier() and name in v), None)
            advice = f'write design["{odd}"] for a name like that' if odd else suggest(name, variables)
            raise StudyError(f"{template.name}, line {line}: {name!r} is not a variable; {advice}")
        used |= template.uses().keys()
    return used
