"""Every design that a search has proposed or adopted, and what became of it."""

from collections.abc import Callable

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.dominance import Prey


class TrialTable:
    """The part of a search that grows with the run. A snapshot leaves it out, as the journal has it all."""

    def __init__(self, problem: Problem, space: Space, valid: Callable[[Design], bool] | None) -> None:
        self.ids: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}
        self.pending: dict[int, Key] = {}
        self.evaluations: dict[int, Evaluation] = {}
        self.arrived: list[Evaluation] = []
        self.highest_id = 0
        self.spent = 0
        self.good = 0
        self.good_adopted = 0
        self._space = space
        self._valid = valid
        self._problem = problem

    @property
    def used_up(self) -> bool:
        return len(self.ids) == self._space.size

    def propose(self, trial_id: int, key: Key) -> None:
        self._enter(trial_id, key)
        self.pending[trial_id] = key
        self.spent += 1

    def adopt(self, evaluation: Evaluation) -> None:
        self._enter(evaluation.id, self._space.key(evaluation.design))
        self.good_adopted += evaluation.status == "ok"
        self.record(evaluation)

    def record(self, evaluation: Evaluation) -> None:
        self.pending.pop(evaluation.id, None)
        self.evaluations[evaluation.id] = evaluation = self._problem.flatten(evaluation)
        self.arrived.append(evaluation)
        self.good += evaluation.status == "ok"

    def succeeded(self, trial_id: int) -> bool:
        return self.evaluations[trial_id].status == "ok"

    def prey(self, trial_id: int) -> Prey:
        """Return the prey for a trial that succeeded."""
        problem, evaluation = self._problem, self.evaluations[trial_id]
        violations = () if evaluation.feasible else problem.violation_vector(evaluation.outputs)
        return Prey(trial_id, self.keys[trial_id], problem.cost_vector(evaluation.outputs), violations)

    def all_prey(self) -> list[Prey]:
        return [self.prey(trial_id) for trial_id in sorted(self.evaluations) if self.succeeded(trial_id)]

    def keeps_limits(self, key: Key) -> bool:
        """Return whether the design meets every limit on a formula of variables alone."""
        formulas = self._problem.formula_set
        return not (formulas.exact_limits and formulas.broken_limit(self._space.design(key)))

    def is_valid(self, key: Key) -> bool:
        if not self.keeps_limits(key):
            return False
        if self._valid is None:
            return True
        try:
            return bool(self._valid(self._space.design(key)))
        except MppError:
            raise
        except Exception as error:
            raise StudyError(
                f"`valid` raised {error!r} for {self._space.design(key)}; make it return True or False"
            ) from error

    def may_propose(self, key: Key) -> bool:
        return key not in self.ids and self.is_valid(key)

    def _enter(self, trial_id: int, key: Key) -> None:
        self.ids[key] = trial_id
        self.keys[trial_id] = key
        self.highest_id = max(self.highest_id, trial_id)
