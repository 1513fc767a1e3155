"""The search for callers who run the simulations themselves."""

import copy
import numbers
import operator
import reprlib
import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import InvalidValuesError
from mpp_dist.problem.tables.gradients import searches_with_gradients
from mpp_dist.search.engine import Search, describe_model_error, not_pending
from mpp_dist.search_settings import SearchSettings
from mpp_dist.surrogate.gradients.agreement import gradient_warnings
from mpp_dist.surrogate.uncertainty.estimates import estimates


class Optimizer:
    """Proposes designs and takes their results, with no Dask, files or clock.

    >>> problem = Problem({"x": {"min": -1, "max": 2}}, objectives={"a": "minimize", "b": "minimize"})
    >>> optimizer = Optimizer(problem, budget=40, seed=1)
    >>> while not optimizer.done:
    ...     trial = optimizer.ask()
    ...     x = trial.design["x"]
    ...     optimizer.tell(trial.id, {"a": x**2, "b": (x - 1) ** 2})
    >>> len(optimizer.evaluations), optimizer.stop_reason
    (40, 'the budget is spent')

    Ask again before telling to run trials side by side, and tell them in any order. If the model can't be
    fitted, designs are chosen without it, and the first time gives a `RuntimeWarning`. Gradients that are
    mostly unusable, or that disagree with the results, give a `UserWarning`.

    Args:
        problem: the variables, objectives and constraints.
        budget: how many trials to propose, failed ones included. A coarse one counts by its level's cost.
        seed: drawn when absent, and kept as `seed`.
        method, schedule, settings: the keys of a study's ``[search]`` table.
        valid: a cheap test of a design. One that fails it is never proposed, and costs no budget.
        baseline: today's design, which is proposed first.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        budget: int,
        seed: int | None = None,
        method: str | None = None,
        schedule: str | None = None,
        valid: Callable[[Design], bool] | None = None,
        baseline: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise StudyError(
                f"problem: expected a Problem(variables=..., objectives=...), got {reprlib.repr(problem)}"
            )
        if valid is not None and not callable(valid):
            raise StudyError(
                f"valid: expected a function from a design to True or False, got {reprlib.repr(valid)}"
            )
        self.problem = problem
        self.budget = _whole("budget", budget, least=1)
        self.seed = secrets.randbelow(2**32) if seed is None else _whole("seed", seed, least=0)
        settings.update(method=method, schedule=schedule)
        search = SearchSettings(**settings)
        self._search = Search(problem, search, budget=self.budget, seed=self.seed, valid=valid)
        first = None if baseline is None else _baseline(problem, baseline)
        search.check_runnable(problem, self.budget, first)
        if first is not None:
            problem.refuse_broken(first, "baseline")
            self._search.request([first])
        for cause, detail in search.notices(problem).items():
            warnings.warn(f"{cause}: {detail}", stacklevel=2)
        self._pending: dict[int, Trial] = {}
        self._next: Trial | None = None
        self._evaluations: dict[int, Evaluation] = {}
        self._warned: set[str] = set()

    def ask(self) -> Trial | None:
        """Return the next trial, or None when a pending result must be told first or the search is done."""
        trial, self._next = self._next or self._propose(), None
        if trial is None:
            return None
        self._pending[trial.id] = trial
        return replace(trial, design=copy.deepcopy(self.problem.formula_set.with_columns(trial.design)))

    def tell(self, trial_id: int, outputs: Mapping[str, Any]) -> None:
        """Give a trial's result.

        Args:
            trial_id: the id of a trial that `ask` gave.
            outputs: the outputs by name. If one is missing or not finite, the trial has failed for that
                reason.
        """
        try:
            required, counts = self.problem.required_outputs, self.problem.constraint_counts
            outcome = Outcome("ok", clean_outputs(outputs, required, counts, self.problem.gradients.values()))
        except OutputError as error:
            outcome = Outcome("failed", reason=str(error))
        self._record(trial_id, outcome)

    def fail(self, trial_id: int, reason: str = "failed") -> None:
        """Say that a trial's simulation failed. It counts against the budget and is not proposed again.

        Args:
            trial_id: the id of a trial that `ask` gave.
            reason: what went wrong, which the evaluation keeps.
        """
        self._record(trial_id, Outcome("failed", reason=str(reason)))

    @property
    def done(self) -> bool:
        """Whether the search has ended, with every trial told. If not, `ask` gives one or one is pending."""
        return self.stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        """Why the search ended, or None while it goes on."""
        if not self._pending and self._next is None:
            # Only a look for the next design shows that `valid` leaves none.
            self._next = self._propose()
        return self._search.stop_reason

    @property
    def evaluations(self) -> list[Evaluation]:
        """Every trial that has been told or failed, by id."""
        return _copies(self._evaluations[trial_id] for trial_id in sorted(self._evaluations))

    @property
    def front(self) -> list[Evaluation]:
        """Every feasible non-dominated evaluation, sorted from the best value of the first objective."""
        return _copies(self.problem.front(estimates(self.problem, self._evaluations.values())))

    @property
    def archive(self) -> list[Evaluation]:
        """At most `archive_size` elites, which are infeasible only while no design is feasible."""
        return _copies(self._evaluations[elite.id] for elite in self._search.archive)

    def _propose(self) -> Trial | None:
        error = self._search.model_error
        while (step := self._search.ask()) is not None and step.trial is None:
            pass
        trial = step.trial if step else None
        if error is None and self._search.model_error is not None:
            message = f"the model failed: {describe_model_error(self._search.model_error)}"
            # The search has made this trial, so it must survive a filter that turns warnings into errors.
            self._next = trial
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return trial

    def _record(self, trial_id: int, outcome: Outcome) -> None:
        try:
            trial = self._pending.pop(operator.index(trial_id))
        except TypeError:
            raise StudyError(f"expected a trial's id, got {reprlib.repr(trial_id)}; pass trial.id") from None
        except KeyError:
            raise not_pending(trial_id, self._evaluations) from None
        outcome = replace(outcome, cost=self.problem.level_cost(trial.fidelity))
        evaluation = self._evaluations[trial.id] = self.problem.evaluation(trial, outcome)
        self._search.tell(evaluation)
        if searches_with_gradients(self.problem):
            self._warn_of_gradients()

    def _warn_of_gradients(self) -> None:
        """Give a run's warnings on gradients, each once. They are looked for whenever the results double."""
        count = len(self._evaluations)
        if count.bit_count() == 1 or count == self.budget:
            for cause, detail in gradient_warnings(self.problem, list(self._evaluations.values())).items():
                if cause not in self._warned:
                    self._warned.add(cause)
                    warnings.warn(f"{cause}: {detail}", stacklevel=4)


def _baseline(problem: Problem, values: Any) -> Design:
    if not isinstance(values, Mapping):
        raise StudyError(f"baseline: expected a value for each variable by name, got {reprlib.repr(values)}")
    try:
        return problem.design(values)
    except InvalidValuesError as error:
        raise InvalidValuesError([(("baseline", *path), text) for path, text in error.faults]) from None


def _whole(name: str, value: Any, *, least: int) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise StudyError(f"{name}: expected a whole number of at least {least}, got {reprlib.repr(value)}")
    return int(value)


def _copies(evaluations: Iterable[Evaluation]) -> list[Evaluation]:
    return [replace(e, design=copy.deepcopy(e.design), outputs=copy.deepcopy(e.outputs)) for e in evaluations]
