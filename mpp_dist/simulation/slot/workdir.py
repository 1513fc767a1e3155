"""Fills a task's work directory: earlier stages' files, then the case with its templates, and the design."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path

from mpp_dist.evaluation import Task
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import DESIGN_FILE, TEMPLATE_SUFFIX, Case, InstalledJob, SimulationError, stamp
from mpp_dist.simulation.slot.inheritance import Inheritance
from mpp_dist.simulation.slot.store import DISK_FULL, LOST_MOUNT


class WorkdirBuilder:
    def __init__(self, installed: InstalledJob) -> None:
        self._installed = installed
        self._job = job = installed.job
        self._case = job.case or Case("", (), (), (), ())
        self._snapshot = Path(installed.snapshot)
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
        inherited = Inheritance()
        for subfolder, name in task.needs:
            try:
                inherited.take(Path(self._installed.scratch, "work", name), directory, subfolder, self._job)
            except OSError as error:
                if error.errno in (*DISK_FULL, *LOST_MOUNT):
                    raise
                raise SimulationError(f"can't copy the files of work/{name}: {error}") from None
        self._add_case(directory, task, inherited)
        if task.needs:
            inherited.save(directory, self._job)
        if self._job.dakota:
            text = dakota.parameters(self._job.dakota, task)
            (directory / dakota.PARAMETERS_FILE).write_text(text, encoding="utf-8")

    def _add_case(self, directory: Path, task: Task, inherited: Inheritance) -> None:
        def place(name: str, original: Path | None = None) -> Path:
            if original and self._job.shares_case and inherited.differs(directory, name, original):
                inherited.replaced.append(name)
            path = inherited.vacate(directory, name)
            if task.needs and path.is_dir():
                raise SimulationError(
                    f"can't copy the case: {name} is a folder of an earlier stage, not a file; rename one"
                )
            return path

        for name in self._case.folders:
            inherited.make_folder(directory, name)
        for name in self._case.copied:
            shutil.copy2(self._snapshot / name, place(name, self._snapshot / name))
        for name in self._case.linked:
            original = Path(self._case.folder, name)
            place(name, original).symlink_to(original)
        for name, target in self._case.inner_links.items():
            place(name).symlink_to(target)
        for name, template in self._templates.items():
            rendered = place(name.removesuffix(TEMPLATE_SUFFIX))
            rendered.write_bytes(template.render(task, self._job.cores))
            shutil.copymode(self._snapshot / name, rendered)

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

    def unchanged(self, directory: Path, paths: Iterable[str]) -> list[str]:
        """Return those of `paths` that came from the case and that the simulation did not write."""
        wanted = {(directory / path).resolve() for path in list(paths)}
        if not wanted:
            return []
        copies = [name for name in self._case.copied if (directory / name).resolve() in wanted]
        return [name for name in copies if stamp(directory / name) == stamp(self._snapshot / name)]
