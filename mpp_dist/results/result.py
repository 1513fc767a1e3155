"""`Result`, the read-only view of a run, and `load`, which reads one."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.file import Journal
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.pictures import Picture, PictureReader
from mpp_dist.journal.recorder import lost_records
from mpp_dist.problem import Problem
from mpp_dist.results.curves import without_outputs
from mpp_dist.results.diagnostics import diagnose
from mpp_dist.results.empty_front import why_none_is_feasible
from mpp_dist.results.export import to_rows
from mpp_dist.results.failures import causes, doubts, is_suspect
from mpp_dist.results.levels import level_usage
from mpp_dist.results.notebook import notebook_view
from mpp_dist.results.pick import best, candidates, cautions, compromise
from mpp_dist.results.points import by_point, gradient_outputs, point_lists
from mpp_dist.results.running import RunningSimulation, read_running
from mpp_dist.results.uncertainty.checks import doubtful_chances
from mpp_dist.results.uncertainty.confirmation import Confirmation, confirmations
from mpp_dist.results.usage import timings
from mpp_dist.study import Study
from mpp_dist.surrogate.uncertainty.estimates import estimates
from mpp_dist.terminal import counted

if TYPE_CHECKING:
    import pandas

State = Literal["running", "finished", "stopped", "failed", "crashed"]


class Result:
    """A run at the moment when it was read. `mpp.load` and `mpp.optimize` return one."""

    def __init__(self, directory: Path, history: History, *, running: bool, loss: str | None = None) -> None:
        self._lost = [f"journal incomplete: {loss}"] if loss else []
        self.directory = directory
        self.history = history
        self.picture_reader = PictureReader(directory, history)
        self.study: Study = history.study
        self.problem: Problem = self.study.problem
        self.name: str = self.study.name
        self.budget: int = self.study.budget
        self.spent: float = round(history.spent, 2)
        """The number of finished simulations, without imported ones. With stages, their cost in full ones."""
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
    def estimates(self) -> list[Evaluation]:
        """What we believe about each design that could be recommended, sorted by id.

        With noise or scatter, each has its `values`, their `errors`, a `count` of simulations and its limits'
        `chances`. Otherwise these are the successful evaluations at the last fidelity.
        """
        return estimates(self.problem, self.evaluations)

    def estimate_of(self, id: int) -> Evaluation | None:
        """Return the estimate that rests on this simulation, if there is one."""
        found = (e for e in self.estimates if id in (e.id, *getattr(e, "repeats", ())))
        return next(found, None)

    @cached_property
    def front(self) -> list[Evaluation]:
        """Every feasible non-dominated estimate, sorted from best to worst in the first objective."""
        return self.problem.front(self.estimates)

    @cached_property
    def baseline(self) -> Evaluation | None:
        """The baseline's estimate, or else its screened or failed evaluation. A coarse one doesn't count."""
        found = self.study.baseline_among(each for each in self.evaluations if not each.coarse)
        return found and (self.estimate_of(found.id) or found)

    @cached_property
    def confirmations(self) -> dict[int, Confirmation]:
        """What the samples of `mpp confirm` counted, by the id of the design that they confirm."""
        return confirmations(self.history)

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the results wrong or wasteful, once for each cause, as "cause: detail"."""
        recorded = {cause: warning["detail"] for cause, warning in self.history.warnings.items()}
        found = recorded | diagnose(self.history, self.estimates)
        return self._lost + [f"{cause}: {detail}" for cause, detail in found.items()]

    def pick(self, weights: Mapping[str, float] | None = None, where: str | Iterable[str] = ()) -> Evaluation:
        """Return a compromise: the feasible design whose worst shortfall from an objective's best is least.

        Shortfalls are shares of the front's extent, times the objective's weight, which is 1 unless given.
        `where` holds conditions like ``"stress<200"``. Raises RunError when no design qualifies, and
        gives a UserWarning if there is a reason to doubt the choice.
        """
        return self._recommended(compromise(self.problem, front_where(self, where), weights))

    def best(self, objective: str, where: str | Iterable[str] = ()) -> Evaluation:
        """Return the feasible design with the best value of one objective. It warns as `pick` does."""
        return self._recommended(best(self.problem, front_where(self, where), objective))

    def _recommended(self, design: Evaluation) -> Evaluation:
        for caution in self.cautions([design]):
            warnings.warn(caution, stacklevel=3)
        return design

    def pictures(self, evaluation: Evaluation) -> list[Picture]:
        """Return a design's pictures, each with its `name`, `media_type`, `data` and `path`."""
        return self.picture_reader.of(evaluation)

    def picture_names(self) -> dict[int, list[str]]:
        """Return the names of each design's pictures, by its id, if it has any."""
        return self.picture_reader.names()

    def cautions(self, shown: Iterable[Evaluation]) -> list[str]:
        """Return the warnings that must go with recommending these designs."""
        designs = list(shown)
        doubtful = doubtful_chances(self.problem, [e for e in designs if e.feasible], self.confirmations)
        found = [f"{cause}: {detail}" for cause, detail in doubtful.items()]
        return self._lost + cautions(designs, self.evaluations) + found

    def to_pandas(self, *, front: bool = False, timing: bool = False) -> "pandas.DataFrame":
        """Return every evaluation, or only the front, with the columns of `mpp export` or of its --timing."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas() needs pandas; install it with `pip install pandas`") from None
        evaluations = by_point(self.study, self.front if front else self.evaluations)
        header, rows = to_rows(self.problem, evaluations, timings(self.history) if timing else None)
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
            "core_hours": self.history.core_seconds / 3600,
            "evaluations": len(self.evaluations),
            "imported": self.history.imported,
            "pending": len(self.history.pending),
            "queued": len(self.history.added),
            "draining": self.state == "running" and self.history.draining,
            "running": self.running,
            "failed": sum(len(cause.evaluations) for cause in failures),
            "screened": sum(evaluation.status == "screened" for evaluation in self.evaluations),
            "feasible": sum(estimate.feasible for estimate in self.estimates),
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
        if samples := sum(each.confirms is not None for each in self.evaluations):
            summary["confirming"] = samples
        if levels := level_usage(self.history):
            summary["fidelities"] = [level._asdict() for level in levels]
        if found := doubts(self.evaluations):
            summary["suspect"] = sum(map(is_suspect, self.evaluations))
            summary["doubts"] = [
                {"cause": cause.text, "count": len(cause.evaluations), "example": cause.evaluations[0].id}
                for cause in found
            ]
        return summary

    def __repr__(self) -> str:
        return f"<Result {self.name!r}: {self.state}, {spending(self)}, {len(self.front)} on the front>"

    def _repr_html_(self) -> str:
        return notebook_view(self, f"{self.state}, {spending(self, ',')}")


def spending(result: Result, separator: str = "") -> str:
    """Return how much of the budget is spent, with the number of designs if some cost only a part of one."""
    designs = result.history.result_count
    if result.spent == designs:
        return f"{designs:{separator}} of {counted(result.budget, 'simulation')}"
    budget, noun = (
        counted(result.budget, "full simulation"),
        "result" if result.problem.fidelities else "design",
    )
    return f"{counted(designs, noun)}, at the cost of {result.spent:,.12g} of {budget}"


def front_where(result: Result, where: str | Iterable[str]) -> list[Evaluation]:
    """Return the run's front with these conditions as further constraints, or raise RunError."""
    points = point_lists(result.study, without_outputs(result.estimates, gradient_outputs(result.study)))
    if not (front := candidates(result.problem, result.estimates, where, points)):
        raise RunError(why_none_is_feasible(result.problem, result.evaluations, result.estimates))
    return front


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
        # A run may start or end while it is read, and neither makes it a crashed one.
        running = is_locked(path) or (was_running and history.ending is None)
        loss = None if running or was_running or not path.is_dir() else lost_records(journal, history)
        if loss and journal.can_read_on():
            # A command may have added to the journal and its tally since the journal was read.
            history.replay(journal.read())
            loss = lost_records(journal, history)
        if not history.begun:
            raise RunError(loss) if loss else no_run(path)
        self._read_so_far = journal, history
        return Result(path, history, running=running, loss=loss)


def load(directory: Path | str) -> Result:
    """Read the run in `directory`, also while it runs. Nothing there is changed."""
    return RunReader(Path(directory).expanduser().absolute()).read()


def no_run(path: Path) -> StudyError:
    folder = path.parent if path.is_file() else path
    nearby = sorted([*folder.glob("*/journal.jsonl"), *folder.glob("runs/*/journal.jsonl")])
    hint = f"did you mean {nearby[0].parent}?" if nearby else "give the directory that `mpp run` printed"
    return StudyError(f"{path} holds no run; {hint}")
