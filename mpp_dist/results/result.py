"""`Result`, the read-only view of a run, and `load`, which reads one from its directory."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.file import Journal
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.problem import Problem
from mpp_dist.results.diagnostics import diagnose
from mpp_dist.results.export import to_rows
from mpp_dist.results.failures import causes, doubts, is_suspect
from mpp_dist.results.notebook import notebook_view
from mpp_dist.results.pick import best, candidates, cautions, compromise
from mpp_dist.results.running import RunningSimulation, read_running
from mpp_dist.study import Study
from mpp_dist.terminal import counted

if TYPE_CHECKING:
    import pandas

State = Literal["running", "finished", "stopped", "failed", "crashed"]


class Result:
    """A run at the moment when it was read. `mpp.load` and `mpp.optimize` return one."""

    def __init__(self, directory: Path, history: History, *, running: bool) -> None:
        self.directory = directory
        self.history = history
        self.study: Study = history.study
        self.problem: Problem = self.study.problem
        self.name: str = self.study.name
        self.budget: int = self.study.budget
        self.spent: int = history.spent
        """The number of finished simulations, which doesn't include imported evaluations."""
        self.state: State = "running" if running else history.ending or "crashed"
        self.reason: str | None = None if running else history.reason
        """Why the run ended."""
        reported = read_running(directory) if running and history.ending is None else []
        self.running: list[RunningSimulation] = [each for each in reported if each["id"] in history.pending]
        """Each running simulation's `id`, `hosts`, `age` in seconds, `attempt` and `last_line`."""

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        """Every evaluation, sorted by id."""
        return sorted(self.history.evaluations, key=lambda evaluation: evaluation.id)

    @cached_property
    def front(self) -> list[Evaluation]:
        """Every feasible non-dominated evaluation, sorted from best to worst in the first objective."""
        return self.problem.front(self.evaluations)

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the results wrong or wasteful, once for each cause, as "cause: detail"."""
        recorded = {cause: warning["detail"] for cause, warning in self.history.warnings.items()}
        return [f"{cause}: {detail}" for cause, detail in (recorded | diagnose(self.history)).items()]

    def pick(self, weights: Mapping[str, float] | None = None, where: str | Iterable[str] = ()) -> Evaluation:
        """Return a compromise: the feasible design whose worst shortfall from an objective's best is least.

        Shortfalls are shares of the front's extent, times the objective's weight, which is 1 unless given.
        `where` holds conditions like ``"stress<200"``. Raises RunError when no design qualifies, and
        gives a UserWarning if there is a reason to doubt the choice.
        """
        front = candidates(self.problem, self.evaluations, where)
        return self._recommended(compromise(self.problem, front, weights))

    def best(self, objective: str, where: str | Iterable[str] = ()) -> Evaluation:
        """Return the feasible design with the best value of one objective. It warns as `pick` does."""
        front = candidates(self.problem, self.evaluations, where)
        return self._recommended(best(self.problem, front, objective))

    def _recommended(self, design: Evaluation) -> Evaluation:
        for caution in cautions([design], self.evaluations):
            warnings.warn(caution, stacklevel=3)
        return design

    def to_pandas(self, *, front: bool = False) -> "pandas.DataFrame":
        """Return every evaluation, or only the front, with the columns of `mpp export`."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas() needs pandas; install it with `pip install pandas`") from None
        header, rows = to_rows(self.problem, self.front if front else self.evaluations)
        frame = pandas.DataFrame(rows, columns=header)
        return frame.astype(dict.fromkeys(self.problem.flat.output_names, float) | {"feasible": bool})

    def summary(self) -> dict[str, Any]:
        """Return the summary that `mpp status --json` prints."""
        failures = causes(self.evaluations)
        summary: dict[str, Any] = {
            "name": self.name,
            "state": self.state,
            "reason": self.reason,
            "budget": self.budget,
            "spent": self.spent,
            "evaluations": len(self.evaluations),
            "imported": self.history.imported,
            "pending": len(self.history.pending),
            "queued": len(self.history.added),
            "draining": self.state == "running" and self.history.draining,
            "running": self.running,
            "failed": sum(len(cause.evaluations) for cause in failures),
            "feasible": sum(evaluation.feasible for evaluation in self.evaluations),
            "front_size": len(self.front),
            "slots": self.history.slots[-1][1] if self.state == "running" and self.history.slots else 0,
            "seed": self.study.seed,
            "method": self.study.search.method,
            "schedule": self.study.search.schedule,
            "warnings": self.warnings,
            "failures": [
                {"reason": cause.text, "count": len(cause.evaluations), "example": cause.evaluations[0].id}
                for cause in failures
            ],
        }
        if found := doubts(self.evaluations):
            summary["suspect"] = sum(map(is_suspect, self.evaluations))
            summary["doubts"] = [
                {"cause": cause.text, "count": len(cause.evaluations), "example": cause.evaluations[0].id}
                for cause in found
            ]
        return summary

    def __repr__(self) -> str:
        return (
            f"<Result {self.name!r}: {self.state}, {self.spent} of {counted(self.budget, 'simulation')}, "
            f"{len(self.front)} on the front>"
        )

    def _repr_html_(self) -> str:
        headline = f"{self.state}, {self.spent:,} of {counted(self.budget, 'simulation')}"
        return notebook_view(self.name, headline, self.problem, self.evaluations)


class RunReader:
    """Reads a run as often as asked, and parses only the journal's new lines each time."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._read_so_far: tuple[Journal, History] | None = None

    def read(self) -> Result:
        """Return the run as it is now. Later reads don't change the result."""
        path, earlier, self._read_so_far = self._directory, self._read_so_far, None
        was_running = is_locked(path)
        journal, history = earlier if earlier and earlier[0].can_read_on() else (Journal(path), History())
        history = history.copy()
        history.replay(journal.read() if path.is_dir() else ())
        if not history.begun:
            raise no_run(path)
        self._read_so_far = journal, history
        # A run may start or end while it is read, and neither makes it a crashed one.
        return Result(path, history, running=is_locked(path) or (was_running and history.ending is None))


def load(directory: Path | str) -> Result:
    """Read the run in `directory`, also while it runs. Nothing there is changed."""
    return RunReader(Path(directory).expanduser().absolute()).read()


def no_run(path: Path) -> StudyError:
    folder = path.parent if path.is_file() else path
    nearby = sorted([*folder.glob("*/journal.jsonl"), *folder.glob("runs/*/journal.jsonl")])
    hint = f"did you mean {nearby[0].parent}?" if nearby else "give the directory that `mpp run` printed"
    return StudyError(f"{path} holds no run; {hint}")
