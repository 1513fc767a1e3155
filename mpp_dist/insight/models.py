"""A model of every output of a run, each with its cross-validated fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Evaluation
from mpp_dist.insight.observations import Observations
from mpp_dist.insight.regression import OutputBatch, Regression
from mpp_dist.insight.validation import OutputFit, assess, cross_validate, fold_count, interval_width
from mpp_dist.problem import Array, Constraint, Problem
from mpp_dist.problem.exact import ExactFormulas
from mpp_dist.terminal import counted
from mpp_dist.warm_start.start import Ranges

FEWEST = 5
"""With fewer different designs than this, no fit can be cross-validated."""
_MOST_SEPARATE, _MOST_SEPARATE_VARIABLES, _MOST_SEPARATE_PAIRS = 16, 50, 120
"""Beyond this many outputs, variables, or the two multiplied, a model for each output would take too long."""
_MOST_ALONE = 5

OnStep = Callable[[str, int, int], None]
"""Is told what is being done, and how many of how many steps have finished."""


def no_progress(task: str, done: int, total: int) -> None:
    """Ignore the progress."""


@dataclass
class RunModels:
    """Predicts the outputs of `fits`. There, a constrained list's own name stands for its worst item."""

    data: Observations
    fits: dict[str, OutputFit] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    regressions: list[tuple[OutputBatch, Regression]] = field(default_factory=list)
    exact: ExactFormulas | None = None
    too_rare: list[str] = field(default_factory=list)
    """The outputs that too few evaluations have."""
    plausible: Ranges = field(default_factory=dict)
    """The ranges outside which an output is no result, so that no prediction may lie there."""

    def clipped(self, name: str, values: Array) -> Array:
        """Return an output's values, each moved to the nearest one in its plausible range."""
        return np.clip(values, *self.plausible[name]) if name in self.plausible else values

    def values(self, points: Array, names: Sequence[str]) -> Array:
        """Return the predictions in the shape (names, points). Only the models that they need are asked."""
        problem = self.data.problem
        wanted = {item for name in names for item in problem.columns(name)}
        known = {name: np.full(len(points), self.constants[name]) for name in wanted & self.constants.keys()}
        for batch, regression in self.regressions:
            if wanted.intersection(batch.names):
                rows = map(self.clipped, batch.names, regression.values(points))
                known.update(zip(batch.names, rows, strict=True))
        if self.exact and wanted.intersection(self.exact.names):
            known.update(zip(self.exact.names, self.exact.at(points).T, strict=True))
        for name in problem.constraint_counts.keys() & set(names):
            known[name] = _worst(problem.constraints[name], [known[item] for item in problem.columns(name)])
        return np.array([known[name] for name in names]).reshape(len(names), len(points))

    def intervals(self, points: Array) -> dict[str, Array]:
        """Return the value, low end and high end of each simulated output, in the shape (3, points).

        They are not yet `clipped`.
        """
        known = {name: np.full((3, len(points)), value) for name, value in self.constants.items()}
        for batch, regression in self.regressions:
            means, deviations = regression.distribution(points)
            reach = deviations * np.array([self.fits[name].width for name in batch.names])[:, None]
            value, low, high = (
                regression.medians(means),
                *map(regression.unwarped, (means - reach, means + reach)),
            )
            ends = np.stack([value, np.minimum(low, value), np.maximum(high, value)], axis=1)
            known.update(zip(batch.names, ends, strict=True))
        return {name: known[name] for name in self.fits if name in known}

    def work_per_point(self, names: Iterable[str]) -> int:
        """Return roughly how many arithmetic steps it takes to predict these outputs at one point."""
        wanted = {item for name in names for item in self.data.problem.columns(name)}
        variables = self.data.points.shape[1]
        return 100 * variables + sum(
            len(regression.rows) * (batch.kernels * (30 + variables) + len(batch.names) // 4)
            for batch, regression in self.regressions
            if wanted.intersection(batch.names)
        )


def fit_models(
    problem: Problem, evaluations: Sequence[Evaluation], on_step: OnStep = no_progress, *, others: bool = True
) -> RunModels:
    """Fit and cross-validate the models. Without `others`, only objectives and constraints get one."""
    data = Observations(problem, evaluations, others=others)
    if len(np.unique(data.designs)) < FEWEST:
        raise RunError(_too_few(data))
    models = RunModels(data, exact=ExactFormulas(problem) if problem.exact_names else None)
    varying = []
    for name in data.values:
        rows = data.rows_with(name)
        values = data.values[name][rows]
        if name in problem.exact_names:
            models.fits[name] = OutputFit("exact", len(rows), 1.0, 1.0, 1.0)
        elif len(np.unique(data.designs[rows])) < FEWEST:
            models.too_rare.append(name)
        elif np.ptp(values) <= 1e-14 * np.abs(values).max():
            models.constants[name] = float(values[0])
            models.fits[name] = OutputFit("constant", len(rows))
        else:
            varying.append(name)
    if not varying and not models.fits:
        raise RunError(
            f"there is nothing to model: no output has a number for {FEWEST} different designs; "
            "`mpp export --all` shows the outputs"
        )

    batches = _batches(data, varying)
    done, total = 0, sum(fold_count(batch) + 1 for batch in batches)

    def advance() -> None:
        nonlocal done
        done += 1
        on_step("fitting the models", done, total)

    # These matrices are too small to gain from threads, which only get in each other's way on a busy machine.
    with threadpool_limits(1):
        for batch in batches:
            _validate(models, batch, advance)
            models.regressions.append((batch, Regression(data, batch, batch.rows)))
            advance()
    for name in problem.constraint_counts.keys() - models.fits.keys():
        if (first := problem.columns(name)[0]) in models.fits:
            models.fits[name] = models.fits[first]
    order = [item for name in problem.output_names for item in (name, *problem.columns(name))]
    models.fits = {name: models.fits[name] for name in [*order, *data.values] if name in models.fits}
    return models


def _batches(data: Observations, names: Sequence[str]) -> list[OutputBatch]:
    """Give each output a model of its own if the problem is small enough. The others share a grouped one."""
    problem, variables = data.problem, data.points.shape[1]
    items = {item for name in problem.constraint_counts for item in problem.columns(name)}
    room = min(_MOST_SEPARATE, _MOST_SEPARATE_PAIRS // variables) * (variables <= _MOST_SEPARATE_VARIABLES)
    # The declared outputs are placed first, so that their models don't depend on what else is modelled.
    declared = [name for name in names if name in problem.flat.output_names]
    undeclared = [name for name in names if name not in problem.flat.output_names]
    lists = [[item for item in problem.columns(name) if item in names] for name in problem.constraint_counts]
    objectives = [name for name in declared if name in problem.objectives]
    limited = [name for name in declared if name not in items and name not in problem.objectives]
    batches = []
    for part in filter(None, [objectives, limited, *lists, undeclared]):
        separate = len(part) <= room
        room -= len(part) * separate
        together: dict[object, list[str]] = {}
        for name in part:
            alone = separate and name not in items
            together.setdefault(name if alone else data.rows_with(name).tobytes(), []).append(name)
        for members in together.values():
            own = len(members) if len(members) <= _MOST_ALONE else 0
            batches.append(OutputBatch(members, data.rows_with(members[0]), not separate, own))
    return batches


def _validate(models: RunModels, batch: OutputBatch, advance: Callable[[], None]) -> None:
    """Record the fit of each of the batch's outputs, and of their worst if they are a list's items."""
    problem, count = models.data.problem, len(batch.rows)
    held = cross_validate(models.data, batch, advance)
    for name, actual, predicted, errors in zip(
        batch.names, held.actual, held.predicted, held.errors, strict=True
    ):
        width = interval_width(errors, held.remote)
        models.fits[name] = assess(actual, predicted, held.by_gap, count, width)
    for name in problem.constraint_counts:
        if batch.names[0] in problem.columns(name):
            fixed = [models.constants[item] for item in problem.columns(name) if item in models.constants]
            actual, predicted = (
                _worst(
                    problem.constraints[name], [*rows, *(np.full(rows.shape[1], value) for value in fixed)]
                )
                for rows in (held.actual, held.predicted)
            )
            models.fits[name] = assess(actual, predicted, held.by_gap, count)


def _worst(limit: Constraint, items: Sequence[Array]) -> Array:
    """Return, at each point, the value of the item with the least margin."""
    (low, high), values = limit.limits, np.array(items)
    return values[np.minimum(values - low, high - values).argmin(axis=0), np.arange(values.shape[1])]


def _too_few(data: Observations) -> str:
    designs = len(np.unique(data.designs))
    failed = f" ({len(data.failed):,} failed)" if data.failed else ""
    return (
        f"there are too few results for a model: it needs {FEWEST} different designs, and the run has "
        f"{counted(designs, 'successful one')}{failed}; wait for more, or raise the budget"
    )
