"""Fills a task's work directory: earlier stages' files, then the case with its templates, and the design."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

from mpp_dist.evaluation import Task
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import (
    DESIGN_FILE,
    LOG_FILE,
    MISSING_DIRECTORY,
    RESULTS_FILE,
    TEMPLATE_SUFFIX,
    Case,
    InstalledJob,
    SimulationError,
    matches,
    stamp,
)

_NOT_INHERITED = (DESIGN_FILE, LOG_FILE, RESULTS_FILE, dakota.PARAMETERS_FILE, dakota.RESULTS_FILE)
"""These would pass for the later stage's own."""
_VISIBLE_WITHIN = 10.0
"""The seconds that a directory from another host gets to show on a network file system."""


class WorkdirBuilder:
    def __init__(self, installed: InstalledJob) -> None:
        self._installed = installed
        self._job = job = installed.job
        self._case = job.case or Case("", (), (), (), ())
        self._snapshot = Path(installed.snapshot)
        self._inherited: dict[str, tuple[Path, tuple[int, int]]] = {}
        """The files from earlier stages, by their name here, each with its original and its stamp."""
        self._replaced: list[str] = []
        self._templates = {}
        self._commands = {}
        if job.uses_templates:
            from mpp_dist.simulation.templates import CommandTemplate, FileTemplate

            for name in self._case.templates:
                self._templates[name] = FileTemplate(name, (self._snapshot / name).read_bytes(), job.formulas)
            lines = filter(None, (job.command, job.restart))
            self._commands = {line: CommandTemplate(line, job.formulas) for line in lines}

    def fill(self, directory: Path, task: Task) -> None:
        # This comes first, since an attempt that fails without it is taken to have lost its directory.
        (directory / DESIGN_FILE).write_text(json.dumps(task.design, indent=2) + "\n")
        # A task that was proposed before a resume may break a limit that has been tightened since.
        if refusal := self._job.formulas.refusal(task.design):
            raise SimulationError(refusal)
        self._inherited, self._replaced = {}, []
        for subfolder, name in task.needs:
            self._inherit(
                _earlier_directory(Path(self._installed.scratch, "work", name)), directory, subfolder
            )
        for name in self._case.folders:
            (directory / name).mkdir(exist_ok=True)
        for name in self._case.copied:
            inherited = self._inherited.get(name)
            if self._job.shares_case and inherited and inherited[1] != stamp(self._snapshot / name):
                self._replaced.append(name)
            shutil.copy2(self._snapshot / name, self._vacated(directory, name))
        for name in self._case.linked:
            self._vacated(directory, name).symlink_to(Path(self._case.folder, name))
        for name, target in self._case.inner_links.items():
            self._vacated(directory, name).symlink_to(target)
        for name, template in self._templates.items():
            rendered = self._vacated(directory, name.removesuffix(TEMPLATE_SUFFIX))
            rendered.write_bytes(template.render(task, self._job.cores))
            shutil.copymode(self._snapshot / name, rendered)
        if self._job.dakota:
            text = dakota.parameters(self._job.dakota, task)
            (directory / dakota.PARAMETERS_FILE).write_text(text, encoding="utf-8")

    def _inherit(self, source: Path, directory: Path, subfolder: str) -> None:
        """Copy an earlier task's directory, and link the files that `link` names."""
        for folder, folders, files in os.walk(source):
            place = Path(folder).relative_to(source)
            (directory / subfolder / place).mkdir(parents=True, exist_ok=True)
            for name in (*files, *(each for each in folders if Path(folder, each).is_symlink())):
                original, here = Path(folder, name), str(subfolder / place / name)
                if here in _NOT_INHERITED:
                    continue
                copy = self._vacated(directory, here)
                if any(
                    matches(str(each), pattern) for pattern in self._job.link for each in (here, place / name)
                ):
                    copy.symlink_to(original)
                elif original.is_file() or original.is_symlink():
                    shutil.copy2(original, copy, follow_symlinks=False)
                self._inherited[here] = original, stamp(original)

    def _vacated(self, directory: Path, name: str) -> Path:
        """Return a file's path with nothing inherited there, since a write to a link harms its target."""
        if self._inherited.pop(name, None):
            (directory / name).unlink(missing_ok=True)
        return directory / name

    def doubts(self, directory: Path) -> dict[str, str]:
        """Return warnings about earlier stages' files that may have given this task a wrong number."""
        patterns = [reader.file for reader in self._job.readers.values() if reader.file]
        read = (name for name in self._inherited if any(matches(name, pattern) for pattern in patterns))
        found = {}
        if stale := [name for name in read if stamp(directory / name) == self._inherited[name][1]]:
            found["unchanged file"] = (
                f"an output was read from {stale[0]}, which an earlier stage wrote and this one did not; "
                "if that is meant, read the output in the earlier stage"
            )
        if self._replaced:
            found["replaced file"] = (
                f"an earlier stage changed {self._replaced[0]}, and the case has put its own back; "
                "delete it from the case if it is an old result, or give each stage a case of its own"
            )
        return found

    def command(self, task: Task, *, restart: bool) -> str:
        line = (self._job.restart if restart else self._job.command) or ""
        return self._commands[line].render(task, self._job.cores) if self._commands else line

    def check_links(self) -> None:
        """Fail if a linked file has changed. Every task shares it, so no later result can be trusted."""
        for name, before in self._installed.link_stamps.items():
            if stamp(Path(self._case.folder, name)) != before:
                raise SimulationError(
                    f"linked file changed during the run: {name}; if the solver writes to it, "
                    "restore it and take it out of simulation.link"
                )
        for name, (original, before) in self._inherited.items():
            if stamp(original) not in (before, (-1, -1)):
                raise SimulationError(
                    f"linked file changed during the run: {name}, of an earlier stage; don't `link` it"
                )

    def unchanged(self, directory: Path, paths: Iterable[str]) -> list[str]:
        """Return those of `paths` that came from the case and that the simulation did not write."""
        wanted = {(directory / path).resolve() for path in list(paths)}
        if not wanted:
            return []
        copies = [name for name in self._case.copied if (directory / name).resolve() in wanted]
        return [name for name in copies if stamp(directory / name) == stamp(self._snapshot / name)]


def _earlier_directory(path: Path) -> Path:
    """Return the work directory of a task that has finished, perhaps just now and on another host."""
    deadline = time.monotonic() + _VISIBLE_WITHIN
    while not (path / DESIGN_FILE).exists():
        if time.monotonic() > deadline:
            raise SimulationError(f"{MISSING_DIRECTORY}: work/{path.name}")
        time.sleep(0.25)
        for folder in (path.parent, path):
            with contextlib.suppress(OSError):
                list(folder.iterdir())  # Listing a folder makes NFS look at it again.
    return path
