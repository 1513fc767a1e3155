"""Checks a study's simulation on the coordinator, and packs what workers need to run it."""

import contextlib
import os
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design
from mpp_dist.problem.tables.gradients import gradient_variables
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import (
    DESIGN_FILE,
    LOG_FILE,
    RESULTS_FILE,
    TEMPLATE_SUFFIX,
    Job,
    Phrase,
)
from mpp_dist.simulation.packaging import programs
from mpp_dist.simulation.packaging.case import list_case, walk
from mpp_dist.simulation.packaging.dakota_layout import (
    dakota_layout,
    holder_counts,
    part_numbers,
    resolve_driver,
)
from mpp_dist.simulation.packaging.package import (
    MAX_SHIPPED_BYTES,
    MAX_SHIPPED_FILES,
    Bundle,
    Package,
    digest_of,
    file_fingerprint,
)
from mpp_dist.simulation.packaging.sources import UserCode, callable_fingerprint
from mpp_dist.simulation.packaging.stage_case import own_case, sharing_case
from mpp_dist.simulation.packaging.stage_fingerprint import stage_fingerprint
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.slot import loading
from mpp_dist.study import Study
from mpp_dist.study.simulation import TextInFile
from mpp_dist.study.stage_outputs import error_outputs, gradient_outputs
from mpp_dist.study.stages import Stage
from mpp_dist.system.locale import locale_error

Functions = Callable[..., Any] | Mapping[str, Callable[..., Any]]
"""The callable that was given to `optimize`, or one for each of some stages."""

_IMPORT_SECONDS = 600.0
_IMPORT_SECONDS_BEYOND_TIMEOUT = 60.0
_NO_SLURM_STEP = (Phrase("srun: error: Unable to "), Phrase("srun: error: Application launch failed"))
"""Slurm can't start ranks while its controller is down or just back, which says nothing of the design."""


@contextlib.contextmanager
def _naming_bad_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"simulation: {error.filename} can't be read ({error.strerror}); repair or remove it"
        raise StudyError(message) from None
    except UnicodeEncodeError as error:
        raise locale_error(error) from None


@_naming_bad_files()
def pack_study(
    study: Study, functions: Functions | None = None, *, ship: bool, exclude: Path | None = None
) -> Bundle:
    """Pack every stage as `pack` does. One callable serves each stage that has no function or command."""
    packages: dict[str, Package] = {}
    fingerprints = {}
    for name, stage in study.pipeline.items():
        settings = stage.simulation
        function = functions.get(name) if isinstance(functions, Mapping) else functions
        if study.stages and (settings.function or settings.command):
            function = None
        with _naming_stage(stage):
            package = pack(study, function, ship=ship, exclude=exclude, stage=name)
        # Equal files are sent once, since pickle knows an object that it has seen.
        same = (
            each.shipped_files for each in packages.values() if each.shipped_files == package.shipped_files
        )
        packages[name] = replace(package, shipped_files=next(same, package.shipped_files))
        if name:
            fingerprints[name] = stage_fingerprint(stage, package, function)
    return Bundle(packages, fingerprints)


@contextlib.contextmanager
def _naming_stage(stage: Stage) -> Iterator[None]:
    """Make an error about a key of `[simulation]` name the stage's table instead."""
    try:
        yield
    except StudyError as error:
        if stage.table == "simulation" or not str(error).startswith(("simulation.", "simulation:")):
            raise
        raise StudyError(stage.table + str(error).removeprefix("simulation")) from None


@_naming_bad_files()
def pack(
    study: Study,
    function: Callable[..., Any] | None = None,
    *,
    ship: bool,
    exclude: Path | None = None,
    stage: str = "",
) -> Package:
    """Check and pack one stage without running any of the user's code, or raise StudyError.

    With `ship`, workers may see neither the study's folder nor this host's programs. `exclude` is the run
    directory.
    """
    folder = study.folder.resolve()
    others = {folder / "runs", (exclude or folder).resolve()} - {folder}
    code = UserCode()
    packed = study.pipeline[stage]
    job, left_out = _job(study, packed, function, code, ship, others)
    case, template_names = own_case(study, packed, job)
    job = replace(job, case=case)
    if not packed.needs:
        _check_stdin(job)
    if fault := programs.command_fault(job, on_this_host=not ship, inherits=bool(packed.needs)):
        raise StudyError(f"simulation.command: {fault}")
    if not ship and (fault := programs.restart_fault(job)):
        raise StudyError(f"simulation.restart: {fault}")

    paths = programs.named_scripts(job)
    if case := job.case:
        paths += [Path(case.folder, name) for name in (*case.copied, *case.templates, *case.linked)]
    inputs = {path: file_fingerprint(path) for path in paths}
    inputs |= {path: digest_of(source) for path, source in code.sources.items()}
    fingerprints = {
        os.path.relpath(path, folder): fingerprint for path, fingerprint in sorted(inputs.items())
    }
    fingerprints |= {f"link {name}": to for name, to in (job.case.inner_links if job.case else {}).items()}
    texts = study.problem.formulas
    fingerprints |= {
        f"formula {name}": "".join(texts[name].split()) for name in texts if name in template_names
    }
    # A driver may read its parameters by their places, which an edited catalogue can shift.
    if job.dakota and (columns := " ".join(part_numbers(study.problem, packed))):
        fingerprints["the catalogue's columns in the driver's parameters"] = columns
    if function and (fingerprint := callable_fingerprint(function)):
        fingerprints[f"the function of {stage}" if study.stages else "the function"] = fingerprint

    def is_private(path: Path) -> bool:
        return path in others or path.name.startswith(".") or not path.exists()

    # A callable's folder is merely the current one, which may be a home directory.
    beside = () if function else (path for path in walk(folder, is_private) if path.is_file())
    shipped_files = _read_shipped_files(inputs, beside) if ship else None
    by_path = {str(path): fingerprint for path, fingerprint in inputs.items()}
    stamp = folder.stat().st_ino, folder.stat().st_ctime_ns
    names = frozenset(template_names)
    return Package(
        job, fingerprints, by_path, ship, shipped_files, tuple(left_out), names, stamp, packed.point_names
    )


@_naming_bad_files()
def pack_for_reading(study: Study, *, exclude: Path, stage: str = "") -> Package:
    """Pack only what reads a work directory, so that this host needs neither the solver nor the function."""
    settings = study.pipeline[stage].simulation.model_copy(update={"function": None})
    # Any callable can stand for the function, which is never called.
    stand_in = None if settings.command else dict
    skip = {study.folder.resolve() / "runs", exclude.resolve()} - {study.folder.resolve()}
    reading = replace(study.pipeline[stage], simulation=settings)
    job, left_out = _job(study, reading, stand_in, UserCode(), False, skip)
    job = replace(job, function=None, command=None, restart=None, case=None)
    return Package(job, {}, {}, False, None, tuple(left_out), frozenset())


def load_valid(study: Study) -> Callable[[Design], bool] | None:
    """Import the study's `valid` into this process, which calls it for every design that is bred."""
    if (name := study.simulation.valid) is None:
        return None
    code = UserCode()
    reference = code.add_reference("valid", name, study.folder.resolve())
    roots, path, modules = [str(root) for root in code.roots], list(sys.path), set(sys.modules)
    sys.path[:0] = roots
    try:
        test = loading.load(reference)
    except (Exception, SystemExit) as error:
        raise StudyError(f"simulation.valid: importing {name} failed: {loading.describe(error)}") from error
    finally:
        # After the import, the user's files must hide neither our modules nor another study's.
        sys.path[:] = dict.fromkeys(path + roots)
        for added in set(sys.modules) - modules:
            if Path(vars(sys.modules[added]).get("__file__") or "") in code.sources:
                del sys.modules[added]

    def valid(design: Design) -> bool:
        try:
            verdict = test(study.problem.formula_set.with_columns(dict(design)))
            if verdict is None or isinstance(verdict, str | tuple | list | dict):
                raise TypeError(f"it returned {verdict!r:.60}, not True or False")
            return bool(verdict)
        except (Exception, SystemExit) as error:
            raise StudyError(
                f"simulation.valid: {name} failed for {design!r:.300}: {loading.describe(error)}; correct it"
            ) from error

    return valid


def _job(
    study: Study,
    stage: Stage,
    function: Callable[..., Any] | None,
    code: UserCode,
    ship: bool,
    skip: Container[Path],
) -> tuple[Job, list[str]]:
    settings, problem, folder = stage.simulation, study.problem, study.folder.resolve()
    if sum(given is not None for given in (function, settings.function, settings.command)) != 1:
        raise StudyError('simulation: give one of function = "model.py:simulate" and command = "..."')
    for name, value in settings.env.items():
        for own in ("MPP_TRIAL_ID", *(["MPP_SEED"] if problem.noise else ())):
            if own in value:
                raise StudyError(
                    f"simulation.env.{name}: is set once for all trials; use {own} in the command"
                )
    must_exist = not ship and "PYTHONPATH" not in settings.env
    target: str | bytes | None = None if function is None else code.add_callable(function)
    if settings.function:
        target = code.add_reference("function", settings.function, folder, must_exist=must_exist)
    parser = settings.parser and code.add_reference("parser", settings.parser, folder, must_exist=must_exist)
    # Workers on this host can import whatever this process can.
    inherited = [] if ship else [str(Path(entry).resolve()) for entry in sys.path]

    readers = {
        name: Reader(**source.model_dump(exclude={"plausible", "optional"}, exclude_none=True))
        for name, source in stage.outputs.items()
        if source.is_read
    }
    gradients = tuple(sorted(gradient_outputs(study.pipeline, problem)))
    for name in readers.keys() & gradients:
        length = len(gradient_variables(problem))
        readers[name] = replace(readers[name], row=readers[name].row or "all", derivatives=length)
    optional = tuple(name for name, each in stage.outputs.items() if each.optional and name not in gradients)
    errors = error_outputs(problem)
    if stage.name:
        errors = tuple(name for name in stage.gives if {name, *stage.items(name)} & set(errors))
    wanted = stage.gives if stage.name else (*problem.required_outputs, *stage.outputs)
    # A task gives each of its outputs under the name that has no point in it.
    whole = {name: name for name in (*problem.output_names, *problem.used_outputs)}
    whole |= {
        name: name.removesuffix(f"_{p}")
        for p in stage.points
        for name in whole
        if p and name.endswith(f"_{p}")
    }
    whole |= {item: name for name in stage.gives for item in (name, *stage.items(name))}
    counts = {whole[name]: count for name, count in problem.constraint_counts.items()}
    signs = {whole[name]: sign for name, sign in zip(problem.objectives, problem.signs, strict=True)}
    checked = dict.fromkeys(whole[name] for name in problem.used_outputs) if stage.name else {}
    # An error may be one number or a list, which is tested when the design is judged.
    lenient = {*optional, *gradients, *(name for name in errors if name not in {*readers, *whole.values()})}
    required = tuple(name for name in dict.fromkeys(wanted) if name not in lenient)
    require, forbid, retry_on = map(_phrases, (settings.require, settings.forbid, settings.retry_on))
    if study.cluster.kind == "slurm" and "MPP_MPIRUN" in f"{settings.command} {settings.restart}":
        retry_on += _NO_SLURM_STEP
    layout = dakota_layout(study, stage, readers)
    lists = holder_counts(study, stage) if layout else {}
    lists = {name: count for name, count in lists.items() if name not in readers}
    reads_results_file = bool(settings.command and not layout and not parser)
    written = [DESIGN_FILE, LOG_FILE, *(reader.file for reader in readers.values() if reader.file)]
    # An old result in a shared case would reach the stage that writes it through an earlier one's directory.
    sharers = sharing_case(study, stage)
    written += [source.file for each in sharers for source in each.outputs.values() if source.file]
    written += [dakota.PARAMETERS_FILE, dakota.RESULTS_FILE] if layout else []
    written += [RESULTS_FILE] if reads_results_file else []
    case, left_out = list_case(study, stage, written, (*require, *forbid, *retry_on), skip.__contains__)
    timeout = settings.timeout
    job = Job(
        folder=str(folder),
        function=target,
        command=resolve_driver(settings.command, folder, case) if layout else settings.command,
        restart=resolve_driver(settings.restart, folder, case) if layout else settings.restart,
        parser=parser,
        import_paths=(*map(str, code.roots), *inherited),
        sources={str(path): source for path, source in code.sources.items()},
        case=case,
        stdin=settings.stdin,
        env=settings.env,
        cores=stage.shape[0],
        required=required,
        optional=optional,
        counts={name: None for name, reader in readers.items() if reader.row == "all"}
        | {name: None for name in stage.outputs if name not in readers and _is_curve_list(name, stage, study)}
        | {name: count for name, count in counts.items() if name not in problem.formulas}
        | lists,
        readers=readers,
        plausible={
            name: (s.plausible.min, s.plausible.max) for name, s in stage.outputs.items() if s.plausible
        },
        reads_results_file=reads_results_file,
        dakota=layout,
        require=require,
        forbid=forbid,
        retry_on=retry_on,
        exit_codes=settings.exit_codes,
        timeout=timeout,
        stall=settings.stall,
        load_timeout=timeout + _IMPORT_SECONDS_BEYOND_TIMEOUT if timeout else _IMPORT_SECONDS,
        retries=settings.retries,
        retry_delay=settings.retry_delay,
        # Only the coordinator knows when no later stage needs a directory any more.
        keep="front" if stage.is_needed and settings.keep != "all" else settings.keep,
        formulas=problem.formula_set.of_variables(stage.uses) if stage.name else problem.formula_set,
        signs=signs,
        stage=stage.name,
        link=settings.link if stage.needs else (),
        checked=tuple(name for name in checked if name not in wanted),
        shares_case=any(each.name in stage.needs for each in sharers),
        misfits=tuple(problem.measured_curves),
        curve_outputs=()
        if stage.name
        else tuple(n for n in problem.curve_outputs if n in problem.source_outputs),
        errors=errors,
        gradients=gradients,
        pictures=study.pictures,
    )
    return job, left_out


def _is_curve_list(output: str, stage: Stage, study: Study) -> bool:
    """Return whether a curve needs a list from each task. With points, it names that of one point."""
    return not set(study.problem.curve_outputs).isdisjoint(stage.items(output) or [output])


def _phrases(entries: Iterable[str | TextInFile]) -> tuple[Phrase, ...]:
    return tuple(Phrase(each) if isinstance(each, str) else Phrase(each.text, each.file) for each in entries)


def _check_stdin(job: Job) -> None:
    present = {DESIGN_FILE, *([dakota.PARAMETERS_FILE] if job.dakota else [])}
    if case := job.case:
        rendered = (name.removesuffix(TEMPLATE_SUFFIX) for name in case.templates)
        present |= {*case.copied, *case.linked, *case.inner_links, *rendered}
    if job.stdin and str(Path(job.stdin)) not in present:
        raise StudyError(
            f"simulation.stdin: the work directory won't have {job.stdin!r}; "
            f"put it in the case, and name it without {TEMPLATE_SUFFIX}"
        )


def _read_shipped_files(*groups: Iterable[Path]) -> dict[str, tuple[int, bytes]] | None:
    """Return each file's mode and content, or None as soon as the files exceed a limit."""
    modes: dict[Path, int] = {}
    size = 0
    for group in groups:
        for path in group:
            if path not in modes and os.access(path, os.R_OK):
                status = path.stat()
                modes[path] = status.st_mode & 0o777
                size += status.st_size
                if size > MAX_SHIPPED_BYTES or len(modes) > MAX_SHIPPED_FILES:
                    return None
    return {str(path): (mode, path.read_bytes()) for path, mode in modes.items()}
