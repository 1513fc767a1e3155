"""A problem plus its simulation, budget, search and cluster settings."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import Declared, InvalidValuesError, Number, Whole, suggest
from mpp_dist.search_settings import SearchSettings
from mpp_dist.study.cluster import ClusterSettings
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.simulation import SimulationDefaults, SimulationSettings
from mpp_dist.study.stages import (
    WHOLE_RUN_KEYS,
    ProblemOverPoints,
    Stage,
    StageSettings,
    has_points,
    limits_at_each_point,
    resolve,
    slot_cores,
    with_defaults,
)
from mpp_dist.terminal import plain

MAX_BUDGET = 10_000_000
SECTIONS: dict[str, type[Declared]] = {
    "simulation": SimulationSettings,
    "search": SearchSettings,
    "cluster": ClusterSettings,
}

_PROBLEM_KEYS = ("variables", "objectives", "constraints", "units", "formulas")
_KEYS = (
    "name",
    "budget",
    "seed",
    *_PROBLEM_KEYS,
    "baseline",
    *SECTIONS,
    "outputs",
    "stages",
    "start",
    "stop",
)


class StartSettings(Declared):
    """The study's `[start]` table: a warm start from a CSV file or an earlier run's directory."""

    source: str = Field(alias="from", min_length=1)


class Stalled(Declared):
    """The search has stalled if this many simulations have improved the front by less than `gain`."""

    simulations: Annotated[Whole, Field(ge=1, le=MAX_BUDGET)]
    gain: Annotated[Number, Field(gt=0, lt=1)] = 0.01


def _moment(value: Any) -> Any:
    """Refuse a number, which pydantic would take for seconds since 1970, and a date, which has 24 hours."""
    if not isinstance(value, datetime) and not (isinstance(value, str) and ":" in value):
        raise ValueError(f"expected a date with its time, such as 2027-01-08T08:00:00, got {value!s:.40}")
    return value


class StopSettings(Declared):
    """The study's `[stop]` table. A deadline with no time zone is in the coordinator's."""

    core_hours: Annotated[Number, Field(gt=0)] | None = None
    deadline: Annotated[datetime, BeforeValidator(_moment)] | None = None
    stalled: Stalled | None = None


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
    stages: dict[str, StageSettings] | None = None
    start: StartSettings | None = None
    stop: StopSettings | None = None
    cluster: ClusterSettings = Field(default_factory=ClusterSettings)

    def __init__(self, /, *, folder: Path, **table: Any) -> None:
        refuse_unknown_keys(table)
        problem = {key: table.pop(key, {}) for key in _PROBLEM_KEYS}
        if stages := table.pop("stages", None):
            table["stages"] = with_defaults(stages, defaults := table.get("simulation", {}))
            if isinstance(defaults, Mapping):
                with _under("simulation"):
                    table["simulation"] = SimulationDefaults(**defaults)
        try:
            if has_points(table):
                super().__init__(folder=folder, problem=ProblemOverPoints(**problem), **table)
                problem = limits_at_each_point(vars(self).pop("pipeline"), self.problem)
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
        needed = {*problem.output_names, *problem.formula_set.sources(problem.output_names)}
        tables = {("outputs",): self.outputs} | {
            ("stages", n, "outputs"): s.outputs for n, s in (self.stages or {}).items()
        }
        for path, name, source in (
            (path, *entry) for path, table in tables.items() for entry in table.items()
        ):
            if name in needed and source.optional:
                fault = "an objective or a constraint needs a value in every evaluation; remove optional"
                raise InvalidValuesError([((*path, name, "optional"), fault)])
            if mismatch := _list_fault(self.problem, name, source):
                raise InvalidValuesError([((*path, name), mismatch)])
        if self.stop and self.stop.stalled and not problem.objectives:
            raise InvalidValuesError(
                [(("stop", "stalled"), "a study with no objective has no front; remove it")]
            )
        self.search.check_objectives(len(self.problem.objectives))
        self.pipeline  # noqa: B018 - resolving the stages checks them
        return self

    @cached_property
    def pipeline(self) -> dict[str, Stage]:
        """The stages by name, each after those that it needs. A plain study has one, whose name is empty."""
        return resolve(self.stages, self.simulation, self.outputs, self.problem, self.cluster)

    @property
    def most_slots(self) -> int | None:
        """The limit that `cluster.slots` sets, in slots of `slot_cores`. It always fits the widest task."""
        if self.cluster.slots is None:
            return None
        cores = [
            self.cluster.slots * self.cluster.cores_per_simulation,
            *(s.shape[0] for s in self.pipeline.values()),
        ]
        return max(cores) // slot_cores(self.pipeline, self.cluster)

    def check_runnable(self, imported: Sequence[Design] = (), charged: Sequence[Design] = ()) -> None:
        """Raise StudyError for limits that conflict, or a grid past the budget.

        This takes a search, so it is done before a run starts and not whenever a study is read.
        The `imported` designs have results at no cost, and each of `charged` takes one simulation.
        """
        self.problem.refuse_ambiguous(name for stage in self.pipeline.values() for name in stage.outputs)
        self.search.check_runnable(self.problem, self.budget, self.baseline, imported, charged)

    def baseline_among(self, evaluations: Iterable[Evaluation]) -> Evaluation | None:
        """Return the baseline's evaluation, if it has one. A result comes before a failure."""
        found = [each for each in evaluations if each.design == self.baseline] if self.baseline else []
        return min(found, key=lambda each: (each.status != "ok", each.id), default=None)

    def as_table(self) -> dict[str, Any]:
        table = super().as_table() | self.problem.as_table()
        for stage in table.get("stages", {}).values():
            for key in WHOLE_RUN_KEYS:
                stage.pop(key, None)
        return table

    def replace(self, **changes: Any) -> "Study":
        """Return a validated copy with some top-level keys changed."""
        return Study(folder=self.folder, **(self.as_table() | changes))


@contextlib.contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InvalidValuesError as error:
        raise InvalidValuesError([((key, *path), text) for path, text in error.faults]) from None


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
