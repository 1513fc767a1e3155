"""Variables, objectives and constraints."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import moocore
import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mpp_dist.evaluation import RESERVED_NAMES, Evaluation, Outcome, Trial
from mpp_dist.problem.constraints import Constraint
from mpp_dist.problem.declared import Declared, InvalidValuesError
from mpp_dist.problem.variables import Variable

MAX_VARIABLES = 1000
MAX_OBJECTIVES = 20
MAX_CONSTRAINTS = 1000
MAX_NAME = 100


def _name(name: str) -> str:
    if name in RESERVED_NAMES:
        raise ValueError(f"{name!r} is reserved for a column of the export; choose another name")
    if not 0 < len(name) <= MAX_NAME or name != name.strip() or not name.isprintable():
        raise ValueError(f"a name has 1 to {MAX_NAME} printable characters and no space at either end")
    return name


def _either_spelling(sense: Any) -> Any:
    return sense.lower().replace("mise", "mize") if isinstance(sense, str) else sense


Name = Annotated[str, AfterValidator(_name)]
Sense = Annotated[Literal["minimize", "maximize"], BeforeValidator(_either_spelling)]


class Problem(Declared):
    """What to vary, what to improve and what to respect.

    >>> problem = Problem(
    ...     variables={"height": {"min": 20, "max": 80}},
    ...     objectives={"mass": "minimize", "stiffness": "maximize"},
    ...     constraints={"stress": {"max": 250}},
    ... )
    >>> problem.output_names
    ('mass', 'stiffness', 'stress')
    """

    variables: dict[Name, Variable]
    objectives: dict[Name, Sense]
    constraints: dict[Name, Constraint] = Field(default_factory=dict)
    units: dict[Name, str] = Field(default_factory=dict)
    """Of outputs, for labels only."""

    def __init__(
        self,
        variables: Mapping[str, Any] | None = None,
        objectives: Mapping[str, str] | None = None,
        constraints: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        super().__init__(
            variables=variables or {}, objectives=objectives or {}, constraints=constraints or {}, **others
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for table, count, least, most in (
            ("variables", len(self.variables), 1, MAX_VARIABLES),
            ("objectives", len(self.objectives), 1, MAX_OBJECTIVES),
            ("constraints", len(self.constraints), 0, MAX_CONSTRAINTS),
        ):
            if count < least:
                raise InvalidValuesError([((table,), "is missing or empty; declare at least one")])
            if count > most:
                raise InvalidValuesError([((table,), f"has {count:,} entries; the limit is {most:,}")])
        for name in self.output_names:
            if name in self.variables:
                raise ValueError(
                    f"{name!r} is both a variable and an output; return it under another name, "
                    f"such as {name + '_out'!r}"
                )
        return self

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        """The outputs that every simulation must give: objectives, then the other constrained ones."""
        return tuple(dict.fromkeys([*self.objectives, *self.constraints]))

    def unit(self, name: str) -> str | None:
        """The unit of a variable or an output, if it was declared."""
        declared = self.variables.get(name) or self.constraints.get(name)
        return (declared.unit if declared else None) or self.units.get(name)

    def is_feasible(self, outputs: Mapping[str, Any]) -> bool:
        return all(limit.margin(outputs[name]) >= 0 for name, limit in self.constraints.items())

    def evaluation(self, trial: Trial, outcome: Outcome, *, imported: bool = False) -> Evaluation:
        """Join a trial and its outcome, and judge its feasibility."""
        return Evaluation(
            id=trial.id,
            design=trial.design,
            outputs=outcome.outputs,
            status=outcome.status,
            feasible=outcome.status == "ok" and self.is_feasible(outcome.outputs),
            reason=outcome.reason,
            log=outcome.log,
            started=outcome.started,
            finished=outcome.finished,
            worker=outcome.worker,
            imported=imported,
        )

    def costs(self, evaluations: Iterable[Evaluation]) -> NDArray[np.float64]:
        """Objectives of `ok` evaluations, shape (evaluations, objectives), with maximised ones negated."""
        signs = [-1.0 if sense == "maximize" else 1.0 for sense in self.objectives.values()]
        rows = [[evaluation.outputs[name] for name in self.objectives] for evaluation in evaluations]
        return np.array(rows, dtype=float).reshape(-1, len(signs)) * np.array(signs)

    def front(self, evaluations: Iterable[Evaluation]) -> list[Evaluation]:
        """The feasible non-dominated evaluations, ties included, best first objective first."""
        feasible = sorted((e for e in evaluations if e.feasible), key=lambda e: e.id)
        if not feasible:
            return []
        costs = self.costs(feasible)
        if len(self.objectives) == 1:
            best = costs[:, 0] == costs.min()
        else:
            best = moocore.is_nondominated(costs, keep_weakly=True)
        return [feasible[i] for i in np.lexsort(costs.T[::-1]) if best[i]]
