"""A problem plus its simulation, budget, search and cluster settings."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import Declared, InvalidValuesError, Whole, suggest
from mpp_dist.search_settings import SearchSettings
from mpp_dist.study.cluster import ClusterSettings
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.simulation import SimulationSettings
from mpp_dist.terminal import plain

MAX_BUDGET = 10_000_000
SECTIONS: dict[str, type[Declared]] = {
    "simulation": SimulationSettings,
    "search": SearchSettings,
    "cluster": ClusterSettings,
}

_PROBLEM_KEYS = ("variables", "objectives", "constraints", "units", "formulas")
_KEYS = ("name", "budget", "seed", *_PROBLEM_KEYS, "baseline", *SECTIONS, "outputs", "start")


class StartSettings(Declared):
    """The study's `[start]` table: a warm start from a CSV file or an earlier run's directory."""

    source: str = Field(alias="from", min_length=1)


class Study(Declared):
    """The content of a study file: ``Study(folder=..., **table)``. Building one reads no file."""

    folder: Path = Field(exclude=True)
    name: Annotated[str, Field(min_length=1, max_length=200)] = "study"
    budget: Annotated[Whole, Field(ge=1, le=MAX_BUDGET)]
    seed: Annotated[Whole, Field(ge=0, lt=2**64)] | None = None
    problem: Problem = Field(exclude=True)
    baseline: Design | None = None
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)
    outputs: dict[str, OutputSource] = Field(default_factory=dict)
    search: SearchSettings = Field(default_factory=SearchSettings)
    start: StartSettings | None = None
    cluster: ClusterSettings = Field(default_factory=ClusterSettings)

    def __init__(self, /, *, folder: Path, **table: Any) -> None:
        refuse_unknown_keys(table)
        problem = {key: table.pop(key, {}) for key in _PROBLEM_KEYS}
        try:
            super().__init__(folder=folder, problem=problem, **table)
        except InvalidValuesError as error:
            # In the file, the problem's tables stand at the top level.
            faults = [(path[1:] if path[:1] == ("problem",) else path, text) for path, text in error.faults]
            raise InvalidValuesError(faults) from None

    @field_validator("baseline")
    @classmethod
    def _complete_baseline(cls, values: Design | None, info: ValidationInfo) -> Design | None:
        problem: Problem | None = info.data.get("problem")
        return values if values is None or problem is None else problem.design(values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if plain(self.name) != self.name or "\n" in self.name:
            raise InvalidValuesError([(("name",), "must be one line, with no control characters")])
        problem = self.problem
        if clash := next((name for name in self.outputs if name in problem.formulas), None):
            raise InvalidValuesError([(("outputs", clash), "is also a formula; rename one of them")])
        for name in (*problem.output_names, *problem.formula_set.sources(problem.output_names)):
            if name in self.outputs and self.outputs[name].optional:
                fault = "an objective or a constraint needs a value in every evaluation; remove optional"
                raise InvalidValuesError([(("outputs", name, "optional"), fault)])
        for name, source in self.outputs.items():
            if mismatch := _list_fault(self.problem, name, source):
                raise InvalidValuesError([(("outputs", name), mismatch)])
        self.search.check_objectives(len(self.problem.objectives))
        return self

    def check_runnable(self, imported: Sequence[Design] = (), charged: Sequence[Design] = ()) -> None:
        """Raise StudyError for limits that conflict, or a grid past the budget.

        This takes a search, so it is done before a run starts and not whenever a study is read.
        The `imported` designs have results at no cost, and each of `charged` takes one simulation.
        """
        self.problem.refuse_ambiguous(self.outputs)
        self.search.check_runnable(self.problem, self.budget, self.baseline, imported, charged)

    def baseline_among(self, evaluations: Iterable[Evaluation]) -> Evaluation | None:
        """Return the baseline's evaluation, if it has one. A result comes before a failure."""
        found = [each for each in evaluations if each.design == self.baseline] if self.baseline else []
        return min(found, key=lambda each: (each.status != "ok", each.id), default=None)

    def as_table(self) -> dict[str, Any]:
        return super().as_table() | self.problem.as_table()

    def replace(self, **changes: Any) -> "Study":
        """Return a validated copy with some top-level keys changed."""
        return Study(folder=self.folder, **(self.as_table() | changes))


def _list_fault(problem: Problem, name: str, source: OutputSource) -> str | None:
    """Return how an entry of `[outputs]` disagrees with the problem about being a list, if it does."""
    if count := problem.constraint_counts.get(name):
        reads_one = source.is_read and source.row != "all"
        return (
            f'reads one number, but the constraint has count = {count}; set row = "all"'
            if reads_one
            else None
        )
    if name in problem.flat.constraints and name not in problem.constraints:
        return f"{problem.describe_list(name)}; name the whole list here"
    if source.row == "all" and name in problem.objectives:
        return 'row = "all" reads a list, but an objective is one number; use "max", "min" or "mean"'
    if source.row == "all" and name in problem.constraints:
        return 'row = "all" reads a list; add count, its length, to the constraint'
    return None


def refuse_unknown_keys(table: Mapping[str, Any]) -> None:
    faults = [((key,), f"unknown key; {_advice_for_key(key)}") for key in table if key not in _KEYS]
    if faults:
        raise InvalidValuesError(list(faults))


def _advice_for_key(key: str) -> str:
    for name, section in SECTIONS.items():
        if key in section.model_fields:
            return f"it belongs under [{name}]"
    return suggest(key, _KEYS)
