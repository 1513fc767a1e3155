"""A problem plus its simulation, budget, search and cluster settings."""

import contextlib
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import Declared, Fault, InvalidValuesError, Whole, suggest
from mpp_dist.problem.problem import OPTIONAL_TABLES
from mpp_dist.search_settings import SearchSettings
from mpp_dist.study.cluster import ClusterSettings
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.simulation import ReportSettings, SimulationDefaults, SimulationSettings
from mpp_dist.study.stage_checks import check_stages
from mpp_dist.study.stage_outputs import (
    error_outputs,
    gradient_outputs,
    problem_at_each_point,
    with_outputs,
    with_seeds,
)
from mpp_dist.study.stages import (
    WHOLE_RUN_KEYS,
    Stage,
    StageSettings,
    has_points,
    only_stage,
    ordered_stages,
    slot_cores,
    with_defaults,
)
from mpp_dist.study.stop import StopSettings
from mpp_dist.terminal import plain

MAX_BUDGET = 10_000_000
SECTIONS: dict[str, type[Declared]] = {
    "simulation": SimulationSettings,
    "search": SearchSettings,
    "cluster": ClusterSettings,
    "report": ReportSettings,
}

_PROBLEM_KEYS = ("variables", "objectives", "constraints", "units", *OPTIONAL_TABLES)
_KEYS: tuple[str, ...] = ("name", "budget", "seed", *_PROBLEM_KEYS, "baseline", *SECTIONS)
_KEYS += ("outputs", "stages", "start", "stop")


class StartSettings(Declared):
    """The study's `[start]` table: a warm start from a CSV file or an earlier run's directory."""

    source: str = Field(alias="from", min_length=1)
    fidelity: str | None = None
    """The level of its designs and results, where the source doesn't name one."""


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
    report: ReportSettings | None = None

    def __init__(self, /, *, folder: Path, **table: Any) -> None:
        refuse_unknown_keys(table)
        problem = {key: table.pop(key, {}) for key in _PROBLEM_KEYS}
        table = _with_stage_defaults(table)
        with _problem_at_top_level():
            if has_points(table):
                # Which limits hold at each point is known only once the stages have been read.
                written = _StudyAsWritten(folder=folder, problem=problem, **table)
                problem = problem_at_each_point(written.pipeline, written.problem)
            super().__init__(folder=folder, problem=problem, **table)

    @field_validator("baseline")
    @classmethod
    def _complete_baseline(cls, values: Design | None, info: ValidationInfo) -> Design | None:
        problem: Problem | None = info.data.get("problem")
        return values if values is None or problem is None else problem.design(values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if plain(self.name) != self.name or "\n" in self.name:
            raise InvalidValuesError([(("name",), "must be one line, with no control characters")])
        if fault := next(self._output_faults(), None):
            raise InvalidValuesError([fault])
        if self.stop and self.stop.stalled and not self.problem.objectives:
            raise InvalidValuesError(
                [(("stop", "stalled"), "a study with no objective has no front; remove it")]
            )
        levels = self.problem.fidelities
        if self.start and self.start.fidelity is not None and self.start.fidelity not in levels:
            advice = suggest(self.start.fidelity, levels) if levels else "list the levels under [fidelities]"
            text = f"{reprlib.repr(self.start.fidelity)} is not a level; {advice}"
            raise InvalidValuesError([(("start", "fidelity"), text)])
        self.search.check_problem(self.problem)
        if "" not in self.pipeline:
            check_stages(self.pipeline, self.problem, self.cluster)
        return self

    def _output_faults(self) -> Iterator[Fault]:
        problem = self.problem
        needed = {*problem.output_names, *problem.sources([*problem.output_names, *problem.measured_curves])}
        errors, gradients = set(error_outputs(problem)), gradient_outputs(self.pipeline, problem)
        for name in filter(problem.computed_names.__contains__, self.outputs):
            yield ("outputs", name), f"is also {problem.computed_names[name]}; rename one of them"
        for name in self.outputs if self.stages else ():
            fault = f"with [stages], each output belongs to one; move it to [stages.NAME.outputs.{name}]"
            yield ("outputs", name), fault
        for stage in self.pipeline.values():
            for name, source in stage.outputs.items():
                if source.optional and not needed.isdisjoint([name, *stage.items(name)]):
                    fault = "an objective or a constraint needs a value in every evaluation; remove optional"
                    yield (*stage.output_path(name), "optional"), fault
                if source.optional and not errors.isdisjoint([name, *stage.items(name)]):
                    fault = "[noise] needs this standard deviation in every evaluation; remove optional"
                    yield (*stage.output_path(name), "optional"), fault
                if name in gradients and source.absolute:
                    yield (*stage.output_path(name), "absolute"), "a derivative needs its sign; remove it"
                for each in (name, *stage.items(name)):
                    pointed = bool(stage.items(name))
                    if mismatch := _list_fault(
                        problem, each, source, has_points=pointed, is_whole=each == name
                    ):
                        yield stage.output_path(name), mismatch

    @cached_property
    def pipeline(self) -> dict[str, Stage]:
        """The stages by name, each after those that it needs. A plain study has one, whose name is empty."""
        problem = self.problem
        if self.stages:
            stages = ordered_stages(self.stages, problem, self.cluster)
            return with_seeds(with_outputs(stages, problem), problem)
        stage = only_stage(self.simulation, self.outputs, problem, self.cluster)
        return with_outputs({stage.name: stage}, problem) if stage.name else {"": stage}

    @property
    def pictures(self) -> tuple[str, ...]:
        return self.report.pictures if self.report else ()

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
        """Return the baseline's evaluation, if it has one at the last level. A result beats a failure."""
        # A resume may have changed the first value of a variable that doesn't matter in the baseline.
        settled = self.problem.settled
        found = [each for each in evaluations if settled(each.design) == self.baseline and not each.coarse]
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


class _ProblemAsWritten(Problem):
    """A problem in which a constraint's output may be a list over points, although it has no `count`."""

    def _output_lengths(self) -> dict[str, int | None]:
        return {}

    def why_unused(self, output: str) -> None:
        """Leave the names to the final problem, since only their values at some points may be used."""


class _StudyAsWritten(Study):
    """A study in which one constraint still stands for the limits at all of a stage's points."""

    problem: _ProblemAsWritten = Field(exclude=True)

    def __init__(self, /, **fields: Any) -> None:
        Declared.__init__(self, **fields)


def _with_stage_defaults(table: dict[str, Any]) -> dict[str, Any]:
    """Return the study's tables with the keys of `[simulation]` filled in for each stage, if it has any."""
    stages, defaults = table.get("stages"), table.get("simulation", {})
    if stages is None or stages == {} or not isinstance(defaults, Mapping):
        return table | {"stages": stages or None}
    try:
        simulation = SimulationDefaults(**defaults)
    except InvalidValuesError as error:
        raise InvalidValuesError([(("simulation", *path), text) for path, text in error.faults]) from None
    return table | {"simulation": simulation, "stages": with_defaults(stages, defaults)}


@contextlib.contextmanager
def _problem_at_top_level() -> Iterator[None]:
    """Name the problem's tables as the file does, where they stand at the top level."""
    try:
        yield
    except InvalidValuesError as error:
        faults = [(path[1:] if path[:1] == ("problem",) else path, text) for path, text in error.faults]
        raise InvalidValuesError(faults) from None


def _list_fault(
    problem: Problem, name: str, source: OutputSource, *, has_points: bool, is_whole: bool
) -> str | None:
    """Return how an entry of `[outputs]` disagrees with the problem about being a list, if it does."""
    if count := problem.constraint_counts.get(name):
        if not source.is_read or source.row == "all":
            return None
        cure = (
            "remove count, since a limit holds at each point without it" if has_points else 'set row = "all"'
        )
        return f"reads one number, but the constraint has count = {count}; {cure}"
    if name in problem.flat.constraints and name not in problem.constraints:
        return f"{problem.describe_list(name)}; name the whole list here"
    if name in problem.curve_outputs and source.is_read and not source.path:
        # One number at each point makes a list too.
        depth = (source.row == "all") + (has_points and is_whole)
        if depth == 0:
            return 'reads one number, but a curve needs a list; set row = "all"'
        if depth == 2:
            return f"is a list at each point, but a curve needs one list; give it {name}_POINT"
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
    for name, section in (SECTIONS | {"stop": StopSettings}).items():
        if key in section.model_fields:
            return f"it belongs under [{name}]"
    return suggest(key, _KEYS)
