"""Builds a simulation's environment, and checks that this host has the programs that its command names."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from mpp_dist.simulation import dakota, shell
from mpp_dist.simulation.job import TEMPLATE_SUFFIX, Job

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

_VARIABLE = re.compile(r"\$(?:(\$)|\{(\w+)(?::-([^}]*))?\}|([A-Za-z_]\w*))")
_SCRIPT_SUFFIXES = (".py", ".sh", ".bash", ".csh", ".m", ".jl", ".r", ".pl", ".rb", ".tcl", ".lua", ".js")
_INTERPRETER = re.compile(r"(?:python|pvpython|bash|sh|csh|perl|ruby|julia|Rscript|octave|node)[\d.]*")


def environment(job: Job, slot: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return the variables that a simulation gets beyond the worker's. `env` may use those of its `slot`."""
    slot = slot or {}
    # Our Python goes last on the PATH, so that `python` exists even if its environment was never activated.
    path = [os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)]
    added = dict.fromkeys(("MPP_CORES", *THREAD_VARIABLES), slot.get("MPP_CORES", str(job.cores)))
    added |= {"MPP_STUDY_DIR": job.folder, "PYTHONUNBUFFERED": "1", "PATH": os.pathsep.join(path)}
    added |= slot
    for name, value in job.env.items():
        added[name] = _expand(value, os.environ | added)
    if job.dakota:
        added["PATH"] = os.pathsep.join([".", job.folder, added["PATH"]])
        added["DAKOTA_PARAMETERS_FILE"] = dakota.PARAMETERS_FILE
        added["DAKOTA_RESULTS_FILE"] = dakota.RESULTS_FILE
    return added


def named_scripts(job: Job) -> list[Path]:
    """Return the scripts and programs in the study's folder that `command` and `restart` name."""
    folder = Path(job.folder)
    words = shell.words_of(job.command or "") + shell.words_of(job.restart or "")
    paths = [folder / re.sub(r"^\$\{?MPP_STUDY_DIR\}?/", "", word) for word in words]
    return [path for path in paths if path.is_relative_to(folder) and _is_script(path)]


def named_files(job: Job) -> list[Path]:
    """Return the files that `command` names by way of `$MPP_STUDY_DIR`, except those that it redirects to."""
    found = (re.search(r"\$\{?MPP_STUDY_DIR\}?/(.+)", word) for word in shell.words_of(job.command or ""))
    paths = (Path(job.folder, each[1]) for each in found if each)
    return [path for path in paths if os.path.isfile(path)]  # noqa: PTH113 - a word may be too long a name


def run_files(command: str) -> Iterator[str]:
    """Yield the programs that a command runs, with each script in the place of its interpreter."""
    for program, *arguments in shell.simple_commands(command):
        yield arguments[0] if arguments and _INTERPRETER.fullmatch(Path(program).name) else program


def command_fault(job: Job, *, on_this_host: bool, inherits: bool = False) -> str | None:
    """Return why the command can't start, if certain. Installed programs are checked only `on_this_host`.

    A job that `inherits` earlier stages' files may run a program that is not in its case.
    """
    env = os.environ | environment(job)
    installed = []
    for position, words in enumerate(shell.simple_commands(job.command or "")):
        program = re.sub(r"^\$\{?MPP_STUDY_DIR\}?/", lambda _: f"{job.folder}/", words[0])
        # After the first command, any file may have been made.
        if position == 0 and (fault := _script_fault(job, program, words[1:], inherits)):
            return fault
        if re.search(r"[$*?~\[]", program):
            continue
        if program.startswith("/"):
            ours = Path(program).is_relative_to(job.folder)
            if (ours or on_this_host) and position == 0 and (fault := _cannot_execute(Path(program))):
                return fault
        elif "/" not in program and not (job.dakota and _from_case(job, program)):
            installed.append(program)
    if on_this_host and (missing := _not_on_path(installed, env)):
        if _is_script(Path(job.folder, missing)):
            return _not_in_workdir(missing)
        if _from_case(job, missing):
            return f"the program {missing!r} is in the case, not on the PATH; write ./{missing}"
        return (
            f"the program {missing!r} was not found on the PATH; install it, give its full path, "
            "or add its folder to PATH in simulation.env"
        )
    return None


def restart_fault(job: Job) -> str | None:
    """Return why `restart` can't start on this host, if certain. Any file may exist by the time it runs."""
    if job.restart is None:
        return None
    # Only a first command is checked for files of the case, so this one is put second.
    return command_fault(replace(job, command=f"true; {job.restart}"), on_this_host=True)


def _script_fault(job: Job, program: str, arguments: list[str], inherits: bool) -> str | None:
    if arguments and _INTERPRETER.fullmatch(Path(program).name) and not arguments[0].startswith("/"):
        script = arguments[0]
        if not _from_case(job, script) and _is_script(Path(job.folder, script)):
            return _not_in_workdir(script)
    if re.search(r"[$*?~\[]", program) or program.startswith(("/", "..")):
        return None
    if "/" not in program:
        found = job.dakota and (_from_case(job, program) or Path(job.folder, program))
        return _cannot_execute(found) if found and found.is_file() else None
    if source := _from_case(job, program):
        return _cannot_execute(source)
    if Path(job.folder, program).is_file():
        return _not_in_workdir(program)
    return (
        None if inherits else f"the program {program!r} is not in the case; put it there, or correct its name"
    )


def _not_in_workdir(name: str) -> str:
    return (
        f"{name} is beside the study, but the command runs in a fresh work directory; "
        f'write "$MPP_STUDY_DIR/{name.removeprefix("./")}", or put it in the case'
    )


def _cannot_execute(path: Path) -> str | None:
    if not path.is_file():
        return f"the program {path} was not found; correct its path"
    if not os.access(path, os.X_OK):
        return f"{path} is not executable; run chmod +x on it"
    if os.access(path, os.R_OK):
        with path.open("rb") as file:
            if re.fullmatch(rb"#!.*\r\n", file.readline(300)):
                return f"{path} has Windows line breaks, so its #! line can't work; save it with Unix ones"
    return None


def _from_case(job: Job, name: str) -> Path | None:
    """Return the file of the case that becomes `name` in the work directory, or None."""
    if case := job.case:
        if target := case.inner_links.get(str(Path(name))):
            return _from_case(job, os.path.normpath(Path(name).parent / target))
        for parent in map(str, Path(name).parents):
            if parent in case.inner_links:
                real = Path(parent).parent / case.inner_links[parent] / Path(name).relative_to(parent)
                return _from_case(job, os.path.normpath(real))
        for candidate in (f"{Path(name)}{TEMPLATE_SUFFIX}", str(Path(name))):
            if candidate in (*case.templates, *case.copied, *case.linked):
                return Path(case.folder, candidate)
    return None


def _not_on_path(programs: list[str], env: Mapping[str, str]) -> str | None:
    """Return the first missing program. The shell is asked, as only it knows its built-ins and functions."""
    if not programs:
        return None
    script = 'for name; do command -v -- "$name" >/dev/null || { printf "\\n%s" "$name"; exit 3; }; done'
    done = subprocess.run(
        [shell.SHELL, "-c", script, "sh", *programs],
        env=env,
        cwd="/",
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    return os.fsdecode(done.stdout.rpartition(b"\n")[2]) if done.returncode == 3 else None


def _is_script(path: Path) -> bool:
    try:
        return path.is_file() and (path.suffix.lower() in _SCRIPT_SUFFIXES or os.access(path, os.X_OK))
    except OSError:  # A word of the command can be too long for a file's name.
        return False


def _expand(text: str, values: Mapping[str, str]) -> str:
    """Expand `$NAME`, `${NAME}` and `${NAME:-default}` as a shell does. `$$` gives a dollar sign."""
    return _VARIABLE.sub(lambda found: found[1] or values.get(found[2] or found[4]) or found[3] or "", text)
