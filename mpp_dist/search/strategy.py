"""What the engine and a strategy share: the table of trials, the strategy's interface, and random streams."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Budget, Design, Evaluation, Trial
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search_settings import SearchSettings

Transition = list[Any]
"""One change of a search's state, as JSON. The journal records it, and a replay applies it again."""

BREEDING, GUIDED, SOBOL, NEIGHBOURS, HYPERCUBES = range(5)
"""The purposes of numpy streams, which keep them apart."""
_COST_PARTS = 10**9
"""Costs are added up as whole numbers of these parts, so that the order of arrival can't change the sum."""


class Proposal(NamedTuple):
    """A transition, and the new design that comes with it, if any. Its id is `next_id` unless it is given.

    The design may be a repeat, or a scattered copy beyond the bounds. It is simulated at the last level and
    with each uncertain input at its mean, unless `fidelity` or `uncertain` says otherwise.
    """

    transition: Transition
    key: Key | None = None
    trial_id: int | None = None
    fidelity: str | None = None
    uncertain: dict[str, float] | None = None
    confirms: int | None = None


class TrialTable:
    """Every design that a search has proposed or adopted, and what became of it.

    This is the part of a search that grows with the run. A snapshot leaves it out, as the journal has it all.

    Attributes:
        trials, keys: each trial and its variables' values, in the order of proposal.
        ids: each design's latest trial, of those that are nominal and at the last level.
        arrived: the evaluations in the order of arrival, with their lists flattened.
        promised: the ids that receipts have given to the user's designs. No other trial may get one.
        count: the number of trials that were proposed, pending ones included.
        good, good_adopted: how many evaluations are `is_good`, and how many of those were adopted.
    """

    def __init__(self, problem: Problem, valid: Callable[[Design], bool] | None) -> None:
        self.trials: dict[int, Trial] = {}
        self.ids: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}
        self.pending: dict[int, Key] = {}
        self.evaluations: dict[int, Evaluation] = {}
        self.arrived: list[Evaluation] = []
        self.promised: set[int] = set()
        self.highest_id = 0
        self.count = 0
        self._spent = self._reserved = 0
        self.good = 0
        self.good_adopted = 0
        self.problem, self.space = problem, Space(problem)
        self._valid = valid

    @property
    def used_up(self) -> bool:
        """Whether nothing is left to simulate. Repeats and scattered copies never run out."""
        return len(self.ids) == self.space.size and not (self.problem.noise or self.problem.judges_by_scatter)

    @property
    def charged(self) -> float:
        """What the proposed trials have cost, with a whole simulation at its level for each pending one."""
        return (self._spent + self._reserved) / _COST_PARTS

    def budget(self, limit: int) -> Budget:
        return Budget(limit, self._spent / _COST_PARTS, self._reserved / _COST_PARTS)

    def propose(self, trial: Trial) -> None:
        self._enter(trial)
        self.pending[trial.id] = self.keys[trial.id]
        self._reserved += self._whole_cost(trial.id)
        self.count += 1

    def promise(self, trial_id: int) -> None:
        self.promised.add(trial_id)
        self.highest_id = max(self.highest_id, trial_id)

    def adopt(self, evaluation: Evaluation) -> None:
        self._enter(evaluation.trial)
        self.record(evaluation)
        self.good_adopted += self.is_good(evaluation.id)

    def record(self, evaluation: Evaluation) -> None:
        if self.pending.pop(evaluation.id, None) is not None:
            self._reserved -= self._whole_cost(evaluation.id)
            self._spent += round(evaluation.cost * _COST_PARTS)
        self.evaluations[evaluation.id] = evaluation = self.problem.flatten(evaluation)
        self.arrived.append(evaluation)
        self.good += self.is_good(evaluation.id)

    def is_good(self, trial_id: int) -> bool:
        """Return whether a result can be ranked. A screened one can't once its limit has been eased."""
        evaluation = self.evaluations[trial_id]
        if evaluation.coarse:
            return False
        if evaluation.status == "screened":
            return self.problem.flat.breaks_a_limit(evaluation.outputs)
        return evaluation.status == "ok"

    def succeeded(self, trial_id: int) -> bool:
        return self.evaluations[trial_id].status == "ok"

    def keeps_limits(self, key: Key) -> bool:
        """Return whether the design meets every limit on a formula of variables alone."""
        formulas = self.problem.formula_set
        return not (formulas.exact_limits and formulas.broken_limit(self.space.design(key)))

    def is_valid(self, key: Key) -> bool:
        if not self.keeps_limits(key):
            return False
        if self._valid is None:
            return True
        try:
            return bool(self._valid(self.problem.formula_set.with_columns(self.space.design(key))))
        except MppError:
            raise
        except Exception as error:
            raise StudyError(
                f"`valid` raised {error!r} for {self.space.design(key)}; make it return True or False"
            ) from error

    def may_propose(self, key: Key) -> bool:
        return key not in self.ids and self.is_valid(key)

    def _enter(self, trial: Trial) -> None:
        self.trials[trial.id] = trial
        self.keys[trial.id] = key = self.space.key(trial.design)
        if not self.problem.is_coarse(trial.fidelity) and not self.problem.is_copy(trial):
            self.ids[key] = trial.id
        self.highest_id = max(self.highest_id, trial.id)

    def _whole_cost(self, trial_id: int) -> int:
        return round(self.problem.level_cost(self.trials[trial_id].fidelity) * _COST_PARTS)


def known_values(evaluation: Evaluation, names: Iterable[str]) -> list[float]:
    """Return these outputs of a flat evaluation, with NaN for any that it lacks. A failure has none."""
    values = map(({} if evaluation.failed else evaluation.outputs).get, names)
    return [
        value if isinstance(value, int | float) and math.isfinite(value) else math.nan for value in values
    ]


class Strategy(ABC):
    """One way to choose trials. It reads the table, which only the engine changes.

    `propose` may take long and draw random numbers, but it changes no state. `apply` changes the state and
    does neither. A resume therefore applies the recorded transitions, and never computes a proposal again.
    """

    def __init__(self, table: TrialTable, settings: SearchSettings, budget: int, seed: int) -> None:
        self._table, self._settings, self._seed = table, settings, seed
        self.budget = budget

    @abstractmethod
    def propose(self, seconds: float | None) -> Proposal | None:
        """Return the next step, or None if a result must come first. It may take `seconds` of CPU time.

        The transition ``["dry", reason]`` ends the search.
        """

    @abstractmethod
    def apply(self, transition: Transition) -> None:
        """Apply a transition. One that doesn't fit, as from another release's search, changes nothing."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]:
        """Return the state as JSON. It names evaluations by id, so its size does not grow with the run."""

    @abstractmethod
    def restore(self, snapshot: dict[str, Any]) -> None:
        """Restore a snapshot, once the table is as it was then."""

    @abstractmethod
    def take_over(self, transitions: Iterable[Transition]) -> None:
        """Continue after these transitions of a search whose evaluations have since been revised."""

    def note_trial(self) -> None:  # noqa: B027
        """Note that the table has a new trial, which may be one that the user asked for."""

    def note_result(self, trial_id: int) -> None:  # noqa: B027
        """Note that the table has this trial's result."""

    def set_budget(self, budget: int) -> None:
        self.budget = budget

    def next_id(self) -> int:
        return self._table.highest_id + 1

    @property
    def round_size(self) -> int | None:
        """How many trials run at once under ``schedule = "generational"``, once the start is over."""
        return None

    def parallelism(self) -> int | None:
        """Return the most trials that can now run at once, or None if there is no limit."""
        return None

    @property
    def model_error(self) -> Exception | None:
        """The latest error for which a design was chosen without the strategy's model."""
        return None

    def archive(self, *, done: bool) -> list[int]:
        """Return the ids of at most `archive_size` non-dominated evaluations, spread along the front."""
        from mpp_dist.search.paper.dominance import all_prey, raw_scales
        from mpp_dist.search.paper.elitism import elite

        scales = raw_scales(self._table.problem.flat)
        return [member.id for member in elite(all_prey(self._table), self._settings.archive_size, scales)]


def numpy_stream(seed: int, *place: int) -> np.random.Generator:
    """Return a stream that is keyed by the seed and a place in the run, so there is no random state to save.

    It is for draws that choose designs. The journal records those, so numpy may change its generator.
    """
    return np.random.default_rng([seed, *place])


class Streams(dict[str, np.random.Generator]):
    """One proposal's random streams, one for each part, so that no part's draws shift another's."""

    def __init__(self, seed: int, proposal: int) -> None:
        self._place = seed, GUIDED, proposal

    def __missing__(self, part: str) -> np.random.Generator:
        return self.setdefault(part, numpy_stream(*self._place, zlib.crc32(part.encode())))
