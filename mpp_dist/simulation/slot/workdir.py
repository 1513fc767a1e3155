"""Fills a fresh work directory with the case, its rendered templates and the design."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path

from mpp_dist.evaluation import Trial
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import DESIGN_FILE, Case, InstalledJob, Job, SimulationError

TEMPLATE_SUFFIX = ".j2"


def uses_templates(job: Job) -> bool:
    return "{" in f"{job.command} {job.restart}" or bool(job.case and job.case.templates)


class WorkdirBuilder:
    def __init__(self, installed: InstalledJob) -> None:
        self._installed = installed
        self._job = job = installed.job
        self._case = job.case or Case("", (), (), (), ())
        self._snapshot = Path(installed.snapshot)
        self._templates = {}
        self._commands = {}
        if uses_templates(job):
            from mpp_dist.simulation.templates import CommandTemplate, FileTemplate

            for name in self._case.templates:
                self._templates[name] = FileTemplate(name, (self._snapshot / name).read_bytes(), job.formulas)
            lines = filter(None, (job.command, job.restart))
            self._commands = {line: CommandTemplate(line, job.formulas) for line in lines}

    def fill(self, directory: Path, trial: Trial) -> None:
        # This comes first, since an attempt that fails without it is taken to have lost its directory.
        (directory / DESIGN_FILE).write_text(json.dumps(trial.design, indent=2) + "\n")
        # A trial that was proposed before a resume may break a limit that has been tightened since.
        if refusal := self._job.formulas.refusal(trial.design):
            raise SimulationError(refusal)
        for name in self._case.folders:
            (directory / name).mkdir()
        for name in self._case.copied:
            shutil.copy2(self._snapshot / name, directory / name)
        for name in self._case.linked:
            (directory / name).symlink_to(Path(self._case.folder, name))
        for name, target in self._case.inner_links.items():
            (directory / name).symlink_to(target)
        for name, template in self._templates.items():
            rendered = directory / name.removesuffix(TEMPLATE_SUFFIX)
            rendered.write_bytes(template.render(trial, self._job.cores))
            shutil.copymode(self._snapshot / name, rendered)
        if self._job.dakota:
            text = dakota.parameters(self._job.dakota, trial)
            (directory / dakota.PARAMETERS_FILE).write_text(text, encoding="utf-8")

    def command(self, trial: Trial, *, restart: bool) -> str:
        line = (self._job.restart if restart else self._job.command) or ""
        return self._commands[line].render(trial, self._job.cores) if self._commands else line

    def check_links(self) -> None:
        """Fail if a linked file has changed. Every trial shares it, so no later result can be trusted."""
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


def stamp(path: Path) -> tuple[int, int]:
    """Return a file's size and modification time, or (-1, -1) if it can't be read."""
    try:
        status = path.stat()
    except OSError:
        return (-1, -1)
    return (status.st_size, status.st_mtime_ns)
