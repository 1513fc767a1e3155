"""`Result`, the read-only view of a run, `load`, which reads one, and its picture in a notebook."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.file import Journal
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.recorder import lost_records
from mpp_dist.problem import Problem
from mpp_dist.problem.problem import HUGE
from mpp_dist.results.diagnostics import diagnose
from mpp_dist.results.export import to_rows
from mpp_dist.results.failures import causes, doubts, is_suspect
from mpp_dist.results.pick import (
    best,
    candidates,
    cautions,
    compromise,
    side_by_side,
    suggestions,
    why_none_is_feasible,
)
from mpp_dist.results.points import by_point, point_lists
from mpp_dist.results.running import RunningSimulation, read_running
from mpp_dist.results.usage import timings
from mpp_dist.study import Study
from mpp_dist.terminal import apart, counted, number

if TYPE_CHECKING:
    import pandas

State = Literal["running", "finished", "stopped", "failed", "crashed"]

_LEFT, _TOP, _WIDTH, _HEIGHT = 84, 12, 420, 240
_MAX_ROWS = 40


class Result:
    """A run at the moment when it was read. `mpp.load` and `mpp.optimize` return one."""

    def __init__(self, directory: Path, history: History, *, running: bool, loss: str | None = None) -> None:
        self._lost = [f"journal incomplete: {loss}"] if loss else []
        self.directory = directory
        self.history = history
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
    def front(self) -> list[Evaluation]:
        """Every feasible non-dominated evaluation, sorted from best to worst in the first objective."""
        return self.problem.front(self.evaluations)

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the results wrong or wasteful, once for each cause, as "cause: detail"."""
        recorded = {cause: warning["detail"] for cause, warning in self.history.warnings.items()}
        found = recorded | diagnose(self.history)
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

    def cautions(self, shown: Iterable[Evaluation]) -> list[str]:
        """Return the warnings that must go with recommending these designs."""
        return self._lost + cautions(shown, self.evaluations)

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
        return f"<Result {self.name!r}: {self.state}, {spending(self)}, {len(self.front)} on the front>"

    def _repr_html_(self) -> str:
        headline = f"{self.state}, {spending(self, ',')}"
        return notebook_view(self.name, headline, self.problem, self.evaluations)


def spending(result: Result, separator: str = "") -> str:
    """Return how much of the budget is spent, with the number of designs if some cost only a part of one."""
    designs = result.history.result_count
    if result.spent == designs:
        return f"{designs:{separator}} of {counted(result.budget, 'simulation')}"
    budget = counted(result.budget, "full simulation")
    return f"{counted(designs, 'design')}, at the cost of {result.spent:,.12g} of {budget}"


def front_where(result: Result, where: str | Iterable[str]) -> list[Evaluation]:
    """Return the run's front with these conditions as further constraints, or raise RunError."""
    points = point_lists(result.study, result.evaluations)
    return candidates(result.problem, result.evaluations, where, points)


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


def notebook_view(name: str, headline: str, problem: Problem, evaluations: Sequence[Evaluation]) -> str:
    """Return static HTML, which also works in a saved or untrusted notebook."""
    if not problem.objectives:
        return f"<div><p><b>{escape(name)}</b>: {escape(headline)}</p></div>"
    front = problem.front(evaluations)
    title = f"<p><b>{escape(name)}</b>: {escape(headline)}, {len(front):,} on the front</p>"
    if not front:
        return f"<div>{title}<p>{escape(why_none_is_feasible(problem, evaluations))}</p></div>"
    picks = suggestions(problem, front)
    chart = _chart(problem, evaluations, front, next(iter(picks.values())))
    title += "".join(f"<p>Warning: {escape(text)}</p>" for text in cautions(picks.values(), evaluations))
    # The classes stop a notebook from reading text between dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{title}<div style="display:flex;flex-wrap:wrap;gap:24px;'
        f'align-items:flex-start">{chart}{_table(problem, picks)}</div></div>'
    )


def _table(problem: Problem, picks: dict[str, Evaluation]) -> str:
    rows = side_by_side(problem, picks.values())
    header = "".join(f"<th>{escape(label)}</th>" for label in picks)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(number(value))}</td>' for value in values)}</tr>"
        for name, *values in rows[:_MAX_ROWS]
    )
    if len(rows) > _MAX_ROWS:
        body += f"<tr><th>and {len(rows) - _MAX_ROWS} more</th></tr>"
    return f"<table><thead><tr><th></th>{header}</tr></thead><tbody>{body}</tbody></table>"


def _chart(
    problem: Problem, evaluations: Sequence[Evaluation], front: Sequence[Evaluation], marked: Evaluation
) -> str:
    """Return an SVG of the front in its first two objectives, or of a single objective against the id."""
    names = list(problem.objectives)[:2]
    units = {name: f" ({unit})" if (unit := problem.unit(name)) else "" for name in names}
    labels = ["id", *(f"{problem.objectives[name]} {name}{units[name]}" for name in names)][-2:]
    shown = [marked, *(front if len(names) > 1 else (e for e in evaluations if e.feasible))]
    points = np.array([[e.id, *(e.outputs[name] for name in names)][-2:] for e in shown]).clip(-HUGE, HUGE)
    low, high = points.min(axis=0), points.max(axis=0)
    shares = np.where(high > low, (points - low) / np.where(high > low, high - low, 1), 0.5)
    origin = np.array([_LEFT, _TOP + _HEIGHT])
    pixels = np.rint(origin + (0.04 + 0.92 * shares) * [_WIDTH, -_HEIGHT]).astype(int)
    # Drawing one dot per 3 by 3 pixels keeps the notebook small, however long the run.
    dots = {(x // 3, y // 3): f'<circle cx="{x}" cy="{y}" r="3"/>' for x, y in pixels.tolist()}
    across, up = (apart([low[axis], high[axis]], 5) for axis in (0, 1))
    bottom, right = _TOP + _HEIGHT, _LEFT + _WIDTH

    def text(content: str, x: float, y: float, anchor: str, turn: int = 0) -> str:
        place = f"translate({x} {y}) rotate({turn})"
        return f'<text transform="{place}" text-anchor="{anchor}">{escape(content)}</text>'

    return (
        f'<svg width="{right + 8}" height="{bottom + 42}" font-size="12" fill="currentColor" role="img">'
        f'<path d="M{_LEFT} {_TOP}V{bottom}H{right}" fill="none" stroke="#98a2b3"/>'
        f'<g fill="#2563eb">{"".join(dots.values())}</g>'
        f'<circle cx="{pixels[0, 0]}" cy="{pixels[0, 1]}" r="7" fill="none" stroke="currentColor"/>'
        + text(across[0], _LEFT + 8, bottom + 16, "start")
        + text(across[1], right - 8, bottom + 16, "end")
        + text(up[0], _LEFT - 6, bottom - 6, "end")
        + text(up[1], _LEFT - 6, _TOP + 14, "end")
        + text(labels[0], _LEFT + _WIDTH / 2, bottom + 34, "middle")
        + text(labels[1], 14, _TOP + _HEIGHT / 2, "middle", -90)
        + "</svg>"
    )
