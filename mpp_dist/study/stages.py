"""The `[stages]` tables: the steps of one design's simulation, their order, and what each one gives."""

import graphlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mpp_dist.evaluation import Design
from mpp_dist.problem import Constraint, Problem
from mpp_dist.problem.declared import Fault, InvalidValuesError, Number, Whole, suggest
from mpp_dist.study.cluster import MAX_SLOTS, ClusterSettings
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.simulation import COMMAND_KEYS, NAME, Names, SimulationSettings

MAX_STAGES, MAX_TASKS = 20, 200
"""The most stages of a study, and the most tasks of one design, which has one for each stage and point."""
WHOLE_RUN_KEYS = ("valid", "max_consecutive_failures")
ONLY_STAGE = "simulation"
"""The name of the stage that a plain `[simulation]` with `for_each` stands for."""

_FREE_TO_CHANGE = {"timeout", "stall", "restart", "retries", "retry_delay", "retry_on", "keep"}
_FREE_TO_CHANGE |= {"max_consecutive_failures", "screen", "cost", "cores", "nodes", "gpus"}
_Count = Annotated[Whole, Field(ge=1, le=MAX_SLOTS)]


def _declared_output(entry: Any) -> Any:
    """Let an empty entry say that the stage's function, parser or results file gives this output."""
    return {"optional": False} if entry == {} else entry


class StageSettings(SimulationSettings):
    """One `[stages.NAME]` table, with the defaults from `[simulation]` filled in."""

    needs: Names = ()
    uses: Names | None = None
    screen: Names = ()
    cost: Annotated[Number, Field(gt=0, le=1e9)] = 1.0
    cores: _Count | None = None
    nodes: _Count | None = None
    gpus: Annotated[Whole, Field(ge=0, le=MAX_SLOTS)] | None = None
    outputs: dict[str, Annotated[OutputSource, BeforeValidator(_declared_output)]] = Field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Stage:
    """One step of a design's simulation. A study without `[stages]` or `for_each` has one, with no name.

    Attributes:
        shape: the cores, nodes and GPUs of one task.
        points: each point's values by its name. A stage without `for_each` has one point, named None.
        uses: the variables that its tasks get. With `is_shared`, that is not all of them.
        earlier: the stages that it needs, directly or not, in the study's order.
        screen: the constraints that are tested once it has finished.
        gives: the outputs that it is known to give. A function may give others too.
    """

    name: str
    simulation: SimulationSettings
    outputs: dict[str, OutputSource]
    shape: tuple[int, int, int]
    points: dict[str | None, Design]
    uses: tuple[str, ...]
    is_shared: bool = False
    needs: tuple[str, ...] = ()
    earlier: tuple[str, ...] = ()
    is_needed: bool = False
    screen: tuple[str, ...] = ()
    cost: float = 1.0
    gives: tuple[str, ...] = ()

    @property
    def table(self) -> str:
        """The table of the study that messages about this stage should name."""
        return f"stages.{self.name}" if isinstance(self.simulation, StageSettings) else "simulation"

    @property
    def is_open(self) -> bool:
        """Whether it may give outputs that it does not declare."""
        settings = self.simulation
        return bool(settings.parser or settings.format) or not (settings.command and self.outputs)

    def items(self, output: str) -> list[str]:
        """Return the names of an output's values at each point. Without points, there are none."""
        return [f"{output}_{point}" for point in self.points if point is not None]


class ProblemOverPoints(Problem):
    """A problem as the study file has it, where a limit on an output may stand for one at each point."""

    def _output_lengths(self) -> dict[str, int | None]:
        return {}


def has_points(table: Mapping[str, Any]) -> bool:
    """Return whether a study's tables, which are not checked yet, have a `for_each`."""
    stages = table.get("stages")
    sections = [table.get("simulation"), *(stages.values() if isinstance(stages, Mapping) else ())]
    return any(isinstance(each, Mapping) and each.get("for_each") for each in sections)


def with_defaults(stages: Any, defaults: Any) -> Any:
    """Return the `[stages]` tables, each on top of `[simulation]`. Pydantic reports what is no table."""
    if not (isinstance(stages, Mapping) and isinstance(defaults, Mapping)):
        return stages
    merged = dict(stages)
    for name, own in stages.items():
        if not isinstance(own, Mapping):
            continue
        if key := next((key for key in WHOLE_RUN_KEYS if key in own), None):
            fault = "applies to the whole run; move it under [simulation]"
            raise InvalidValuesError([(("stages", name, key), fault)])
        runs_command = "command" in own or ("command" in defaults and "function" not in own)
        unfit = {*WHOLE_RUN_KEYS, *(("function",) if runs_command else COMMAND_KEYS)}
        merged[name] = {key: value for key, value in defaults.items() if key not in unfit} | dict(own)
        if isinstance(defaults.get("env"), Mapping) and isinstance(own.get("env"), Mapping):
            merged[name]["env"] = {**defaults["env"], **own["env"]}
    return merged


def resolve(
    tables: Mapping[str, StageSettings] | None,
    simulation: SimulationSettings,
    outputs: dict[str, OutputSource],
    problem: Problem,
    cluster: ClusterSettings,
) -> dict[str, Stage]:
    """Return the stages by name, each after those that it needs. Raise InvalidValuesError for a mistake."""
    variables = tuple(problem.variables)
    if not tables:
        name = ONLY_STAGE if simulation.for_each else ""
        stages = {name: Stage(name, simulation, outputs, cluster.shape, _points(simulation), variables)}
    else:
        stages = {}
        for name in _in_order(tables):
            own = tables[name]
            earlier = {each for need in own.needs for each in (need, *stages[need].earlier)}
            uses = variables if own.uses is None else tuple(each for each in variables if each in own.uses)
            stages[name] = Stage(
                name,
                own,
                own.outputs,
                _shape(own, cluster),
                _points(own),
                uses,
                is_shared=uses != variables,
                needs=tuple(dict.fromkeys(own.needs)),
                earlier=tuple(each for each in stages if each in earlier),
                is_needed=any(name in other.needs for other in tables.values()),
                screen=own.screen,
                cost=own.cost,
            )
    if "" in stages:
        return stages
    stages = _with_outputs(stages, problem)
    if faults := list(_faults(stages, outputs if tables else {}, problem, cluster)):
        raise InvalidValuesError(faults)
    return {
        name: replace(stage, screen=_limits(stage.screen, stages, problem)) for name, stage in stages.items()
    }


def limits_at_each_point(stages: Mapping[str, Stage], problem: Problem) -> dict[str, Any]:
    """Return the problem's tables with a limit on each point's value in the place of one on them all.

    The search and the reports then need no case for points. An output whose stage is not known is taken to
    have points if it may, because one value can stand for them all, but not the other way round.
    """
    constraints: dict[str, Constraint] = {}
    units = dict(problem.units)
    for name, limit in problem.constraints.items():
        sources = [] if name in problem.formulas or _item_of(name, stages) else _sources(name, stages)
        items = next((stage.items(name) for stage in reversed(sources) if None not in stage.points), [name])
        constraints |= dict.fromkeys(items, limit)
    for name, unit in problem.units.items():
        units |= {
            item: units.get(item, unit)
            for s in _sources(name, stages)
            if name in s.gives
            for item in s.items(name)
        }
    return problem.as_table() | {"constraints": constraints, "units": units}


def deciding_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of `[simulation]`, or of a stage, on which a task's result may depend."""
    return {key: value for key, value in table.items() if key not in _FREE_TO_CHANGE}


def slot_cores(stages: Mapping[str, Stage], cluster: ClusterSettings) -> int:
    """Return the cores of one slot, such that every task takes a whole number of slots."""
    return math.gcd(cluster.cores_per_simulation, *(stage.shape[0] for stage in stages.values()))


def _points(settings: SimulationSettings) -> dict[str | None, Design]:
    return dict(settings.for_each.items()) if settings.for_each else {None: {}}


def _shape(own: StageSettings, cluster: ClusterSettings) -> tuple[int, int, int]:
    if (own.cores, own.nodes, own.gpus) == (None, None, None):
        return cluster.shape
    return own.cores or cluster.cores_per_simulation, own.nodes or 1, own.gpus or 0


def _in_order(tables: Mapping[str, StageSettings]) -> list[str]:
    if len(tables) > MAX_STAGES:
        raise InvalidValuesError([(("stages",), f"has {len(tables)} stages; the limit is {MAX_STAGES}")])
    for name, own in tables.items():
        if not re.fullmatch(NAME, name) or not name[0].isalpha():
            fault = "a stage's name is a letter, and then up to 39 letters, digits, _ and -"
            raise InvalidValuesError([(("stages", name), fault)])
        if unknown := [need for need in own.needs if need not in tables]:
            fault = f"{unknown[0]!r} is not a stage; {suggest(unknown[0], tables)}"
            raise InvalidValuesError([(("stages", name, "needs"), fault)])
    try:
        return list(
            graphlib.TopologicalSorter({name: own.needs for name, own in tables.items()}).static_order()
        )
    except graphlib.CycleError as error:
        loop = error.args[1][::-1]
        fault = f"the stages form a cycle: {' needs '.join(loop)}; remove one of these needs"
        raise InvalidValuesError([(("stages", loop[0], "needs"), fault)]) from None


def _item_of(name: str, stages: Mapping[str, Stage]) -> str | None:
    """Return the output of which this is the value at one point, such as `drag` for `drag_cruise`."""
    if any(name in stage.outputs for stage in stages.values()):
        return None
    points = (point for stage in stages.values() for point in stage.points if point)
    bases = [name.removesuffix(f"_{point}") for point in points if name.endswith(f"_{point}")]
    return min(bases, key=len, default=None)


def _sources(name: str, stages: Mapping[str, Stage]) -> list[Stage]:
    """Return the stages that may give an output, or the output of which it is one point's value."""
    base = _item_of(name, stages) or name
    fitting = [stage for stage in stages.values() if base == name or name in stage.items(base)]
    if declared := [stage for stage in fitting if base in stage.outputs]:
        return declared
    for stage in stages.values():
        if {name, base} & set(stage.screen):
            fitting = [each for each in fitting if each is stage or each.name in stage.earlier]
    return [stage for stage in fitting if stage.is_open] or fitting


def _with_outputs(stages: dict[str, Stage], problem: Problem) -> dict[str, Stage]:
    """Return the stages with what they give: their declared outputs, and those that no other stage can."""
    gives = {name: dict.fromkeys(stage.outputs) for name, stage in stages.items()}
    for name in problem.required_outputs:
        if len(sources := _sources(name, stages)) == 1:
            gives[sources[0].name][_item_of(name, stages) or name] = None
    return {name: replace(stage, gives=tuple(gives[name])) for name, stage in stages.items()}


def _limits(names: tuple[str, ...], stages: Mapping[str, Stage], problem: Problem) -> tuple[str, ...]:
    """Return the constraints that these names stand for, which for an output with points is one for each."""
    return tuple(each for each in problem.constraints if each in names or _item_of(each, stages) in names)


def _faults(
    stages: Mapping[str, Stage],
    outputs: Mapping[str, OutputSource],
    problem: Problem,
    cluster: ClusterSettings,
) -> Iterator[Fault]:
    if (count := sum(len(stage.points) for stage in stages.values())) > MAX_TASKS:
        yield (
            ("stages",),
            f"a design has {count:,} tasks, one for each stage and point; the limit is {MAX_TASKS}",
        )
    if cluster.scratch and any(stage.needs for stage in stages.values()):
        yield ("cluster", "scratch"), "stages pass their files on in the run directory; remove scratch"
    for name, source in outputs.items():
        if source.is_read:
            yield ("outputs", name), "with [stages], each output is read by one stage; move it under that one"
    owners: dict[str, str] = {}
    for stage in stages.values():
        table = tuple(stage.table.split("."))
        for name in stage.gives:
            path = (*table, "outputs", name) if stage.table != "simulation" else ("outputs", name)
            if owners.setdefault(name, stage.name) != stage.name:
                yield path, f"is also an output of stage {owners[name]}; rename one of them"
            elif name in problem.variables or name in problem.formulas:
                yield path, "is also a variable or a formula; rename one of them"
            elif name in problem.objectives and (items := stage.items(name)):
                cure = f'name one, such as {items[0]}, or a formula, such as worst = "max({name})"'
                yield ("objectives", name), f"is one number, but {name} has a value at each point; {cure}"
        yield from (((*table, key), text) for key, text in _stage_faults(stage, stages, problem))


def _stage_faults(stage: Stage, stages: Mapping[str, Stage], problem: Problem) -> Iterator[tuple[str, str]]:
    cores, nodes, gpus = stage.shape
    if cores % nodes or gpus % nodes:
        yield "nodes", f"cores and gpus count those of all {nodes} nodes, so give multiples of {nodes}"
    for name in getattr(stage.simulation, "uses", None) or ():
        if name not in problem.variables:
            yield "uses", f"{name!r} is not a variable; {suggest(name, problem.variables)}"
    earlier = {output for name in stage.earlier for output in stages[name].gives}
    for name in next(iter(stage.points.values())):
        if name in problem.variables or name in problem.formulas or name in earlier:
            yield "for_each", f"{name!r} is also a variable, a formula or an earlier output; rename one"
    done = {stage.name, *stage.earlier}
    for name in stage.screen:
        if not _limits((name,), stages, problem):
            yield "screen", f"{name!r} is not a constraint; {suggest(name, problem.constraints)}"
        used = problem.formula_set.sources([name]) if name in problem.formulas else (name,)
        for output in (each for each in used if each not in problem.variables):
            sources = [each.name for each in _sources(output, stages)]
            if sources and done.isdisjoint(sources):
                yield "screen", f"{output!r} is not known until stage {sources[0]}; screen there instead"
