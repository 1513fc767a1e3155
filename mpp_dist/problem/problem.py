"""The problem's declaration: its checks, the names that it gives, and the designs that it admits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from mpp_dist.evaluation import RESERVED_NAMES, Design, Evaluation, Outcome, Trial, round_real
from mpp_dist.formats.formula_set import FormulaSet
from mpp_dist.lists import flatten, item_names, nest
from mpp_dist.problem.constraints import Constraint
from mpp_dist.problem.declared import Declared, Fault, InvalidValuesError, finite_number, suggest
from mpp_dist.problem.judging import fails_by_formula, judge
from mpp_dist.problem.objectives import Sense, Statistic, split_objectives
from mpp_dist.problem.scoring import Scoring
from mpp_dist.problem.tables.catalogues import catalogue_columns, catalogue_faults
from mpp_dist.problem.tables.conditions import Conditions, flat_conditions, idle_values
from mpp_dist.problem.tables.counts import MAX_NAME, list_faults, spelt_out, values_by_item
from mpp_dist.problem.tables.curves import Curve, CurveError, curve_faults
from mpp_dist.problem.tables.fidelities import DeclaredLevel, fidelity_faults
from mpp_dist.problem.tables.formulas import BOUNDED, FormulaText, check_formulas
from mpp_dist.problem.tables.gradients import gradient_faults
from mpp_dist.problem.tables.noise import DeclaredNoise, noise_faults
from mpp_dist.problem.tables.scatter import Scatter, UncertainInput, scatter_faults
from mpp_dist.problem.variables import Choice, Real, Variable

MAX_VARIABLES = 1000
MAX_OBJECTIVES = 20
MAX_CONSTRAINTS = 1000

OPTIONAL_TABLES = ("formulas", "curves", "noise", "uncertain", "fidelities", "gradients")


def _name(name: str) -> str:
    if name in RESERVED_NAMES:
        raise ValueError(f"{name!r} is reserved for a column of the export; choose another name")
    if not 0 < len(name) <= MAX_NAME or name != name.strip() or not name.isprintable():
        raise ValueError(f"a name has 1 to {MAX_NAME} printable characters and no space at either end")
    return name


Name = Annotated[str, AfterValidator(_name)]


class Problem(Declared, Scoring):
    """What to vary, what to improve and what to respect.

    >>> problem = Problem(
    ...     variables={"height": {"min": 20, "max": 80}},
    ...     objectives={"mass": "minimize", "stiffness": "maximize"},
    ...     constraints={"stress": {"max": 250}},
    ... )
    >>> problem.output_names
    ('mass', 'stiffness', 'stress')

    `formulas` maps names to formulas of variables, outputs and other formulas, as in ``{"wall": "r2 - r1"}``.
    `curves` maps names to a study's `[curves.NAME]` tables. One with `measured` gives a misfit of its name.
    `noise`, `uncertain`, `fidelities` and `gradients` are a study's tables of those names.
    Only the methods "sample" and "grid" can do without `objectives`.
    """

    variables: dict[Name, Variable]
    objectives: dict[Name, Sense]
    constraints: dict[Name, Constraint] = Field(default_factory=dict)
    units: dict[Name, str] = Field(default_factory=dict)
    """The outputs' units, which are used for labels only."""
    formulas: Annotated[dict[Name, FormulaText], BOUNDED] = Field(default_factory=dict)
    curves: dict[Name, Curve] = Field(default_factory=dict)
    noise: dict[Name, DeclaredNoise] = Field(default_factory=dict)
    uncertain: dict[Name, UncertainInput] = Field(default_factory=dict)
    fidelities: dict[str, DeclaredLevel] = Field(default_factory=dict)
    gradients: dict[Name, Name] = Field(default_factory=dict)
    statistics: dict[str, Statistic] = Field(default_factory=dict, exclude=True)
    """The statistic of each objective that is not a nominal value. Users give it under `objectives`."""

    def __init__(
        self,
        variables: Mapping[str, Any] | None = None,
        objectives: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        others |= {key: others.get(key) or {} for key in OPTIONAL_TABLES}
        goals, others["statistics"] = split_objectives(objectives or {}, others.get("statistics"))
        super().__init__(variables=variables or {}, objectives=goals, constraints=constraints or {}, **others)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for table, count, least, most in (
            ("variables", sum(v.count or 1 for v in self.variables.values()), 1, MAX_VARIABLES),
            ("uncertain", len(self.uncertain), 0, MAX_VARIABLES),
            ("objectives", len(self.objectives), 0, MAX_OBJECTIVES),
            ("constraints", sum(c.count or 1 for c in self.constraints.values()), 0, MAX_CONSTRAINTS),
        ):
            if count < least:
                raise InvalidValuesError([((table,), "is missing or empty; declare at least one")])
            if count > most:
                what = "entries" if count == len(getattr(self, table)) else "entries, with its lists' items"
                raise InvalidValuesError([((table,), f"has {count:,} {what}; the limit is {most:,}")])
        for name in self.output_names:
            if name in self.variables and name not in self.formulas:
                raise ValueError(
                    f"{name!r} is both a variable and an output; return it under another name, "
                    f"such as {name + '_out'!r}, or make that a formula"
                )
        if fault := next(chain(list_faults(self), catalogue_faults(self)), None):
            raise InvalidValuesError([fault])
        _ = self.conditions  # This raises an error for a `when` that makes no sense.
        if self.formulas:
            misfits = dict.fromkeys(self.measured_curves.keys() - self.variables.keys())
            check_formulas(self.formula_set, self.variables, self._output_lengths() | misfits)
        if self.curves and (faults := list(curve_faults(self))):
            raise InvalidValuesError(faults)
        checks = (scatter_faults, noise_faults, fidelity_faults, gradient_faults)
        if faults := [fault for check in checks for fault in check(self)]:
            raise InvalidValuesError(faults)
        return self

    def why_unused(self, output: str) -> str | None:
        """Return the fault of a table that names this output, if nothing that judges a design uses it."""
        known = (*self.output_names, *self.source_outputs)
        if output in known:
            return None
        advice = self.describe_list(output) or suggest(output, known)
        return f"is no objective or constraint, and no formula or curve uses it; {advice}"

    def _output_lengths(self) -> dict[str, int | None]:
        """Return the length of each output for which it is known, with None for one number."""
        return {name: self.constraint_counts.get(name) for name in self.required_outputs}

    def as_table(self) -> dict[str, Any]:
        table = super().as_table()
        for name, statistic in self.statistics.items():
            table["objectives"][name] = {"goal": self.objectives[name], "statistic": statistic}
        # Without the empty tables, a study that uses none of them is recorded as it always was.
        return {key: value for key, value in table.items() if value or key not in OPTIONAL_TABLES}

    @cached_property
    def conditions(self) -> Conditions:
        """When each variable or item with a `when` matters. Otherwise it has its first value."""
        return flat_conditions(self)

    @cached_property
    def deciding_order(self) -> tuple[str, ...]:
        """The flat variables, each after those that its `when` names."""
        return (*(name for name in self.flat.variables if name not in self.conditions), *self.conditions)

    def settled(self, design: Mapping[str, Any]) -> Design:
        """Return the design, flat or not, with the first value of each variable whose `when` doesn't hold."""
        if not self.conditions:
            return dict(design)
        lists = {name: count for name, count in self.variable_counts.items() if name in design}
        flat = flatten(design, lists)
        return nest(flat | idle_values(self, flat), lists)

    @cached_property
    def variable_counts(self) -> dict[str, int]:
        """The length of each variable that is a list."""
        return {name: variable.count for name, variable in self.variables.items() if variable.count}

    @cached_property
    def constraint_counts(self) -> dict[str, int]:
        """The length of each constrained output that is a list."""
        return {name: limit.count for name, limit in self.constraints.items() if limit.count}

    @property
    def flat(self) -> "Problem":
        """The same problem with each item of a list as a variable or constraint of its own.

        It has no `formulas` or `curves`, which speak of whole lists. Their values are plain outputs there.
        Ask the declared problem for `conditions`, `noise`, `fidelities`, `gradients` and `statistics`.
        """
        return self._flat or self

    @cached_property
    def _flat(self) -> "Problem | None":
        has_conditions = any(variable.when for variable in self.variables.values())
        if not (
            self.variable_counts or self.constraint_counts or self.formulas or self.curves or has_conditions
        ):
            return None
        variables, constraints = spelt_out(self, self.variables), spelt_out(self, self.constraints)
        return Problem(variables, self.objectives, constraints, units=self.units, uncertain=self.uncertain)

    @cached_property
    def scatters(self) -> dict[str, Scatter]:
        """The scatter of each variable or item of a list that has one, and then of each uncertain input."""
        reals = {name: each for name, each in self.variables.items() if isinstance(each, Real)}
        declared = (reals | self.uncertain).items()
        return {item: each.scatter for name, each in declared if each.scatter for item in self.columns(name)}

    @cached_property
    def nominal_inputs(self) -> dict[str, float]:
        """The value of each uncertain input in a nominal design."""
        return {name: round_real(each.mean) for name, each in self.uncertain.items()}

    def is_nominal(self, design: Mapping[str, Any]) -> bool:
        """Return whether a design could be ordered, as a scattered copy beyond a bound or a step can't."""
        if not self.scatters:
            return True
        values, variables = flatten(design, self.variable_counts), self.flat.variables
        return all(
            values[name] == (each.snap(values[name]) if isinstance(each, Real) else self.nominal_inputs[name])
            for name, each in ((name, variables.get(name)) for name in self.scatters)
        )

    def is_copy(self, trial: Trial | Evaluation) -> bool:
        """Return whether a trial is a scattered copy of a design, which is never recommended."""
        return bool(self.scatters) and (trial.confirms is not None or not self.is_nominal(trial.design))

    @cached_property
    def judges_by_scatter(self) -> bool:
        """Whether a limit has a `probability`, or an objective a `statistic`."""
        return bool(self.statistics) or any(limit.probability for limit in self.constraints.values())

    @property
    def last_level(self) -> str | None:
        """The name of the fidelity that is the truth, or None without fidelities."""
        return next(reversed(self.fidelities), None)

    def is_coarse(self, fidelity: str | None) -> bool:
        """Return whether this is a level below the last. A result with no level is of the last."""
        return fidelity is not None and fidelity != self.last_level

    def level_cost(self, fidelity: str | None) -> float:
        """Return what a whole simulation at this level costs of the budget."""
        return 1 if fidelity is None else self.fidelities[fidelity].cost

    def columns(self, name: str) -> tuple[str, ...]:
        """Return the names that a variable or an output has in `flat`: its items', or else its own."""
        count = self.variable_counts.get(name) or self.constraint_counts.get(name)
        return item_names(name, count) if count else (name,)

    def flatten(self, evaluation: Evaluation) -> Evaluation:
        """Return the evaluation as one of `flat`."""
        if not (self.variable_counts or self.constraint_counts):
            return evaluation
        design = flatten(evaluation.design, self.variable_counts)
        return replace(evaluation, design=design, outputs=flatten(evaluation.outputs, self.constraint_counts))

    def describe_list(self, word: str) -> str | None:
        """Return what the items are called, if `word` is a list's name or looks like that of an item."""
        for name in (word, word.rpartition("_")[0], word.partition("[")[0]):
            if (items := self.columns(name)) != (name,):
                return f"{name} is a list, whose items are {items[0]} to {items[-1]}"
        return None

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        """The outputs and formulas that judge a design: objectives, then the other constrained ones."""
        return tuple(dict.fromkeys([*self.objectives, *self.constraints]))

    @cached_property
    def required_outputs(self) -> tuple[str, ...]:
        """Those of `output_names` that the simulation must give, since they are not computed."""
        return tuple(name for name in self.output_names if name not in self.computed_names)

    @cached_property
    def measured_curves(self) -> dict[str, Curve]:
        """The curves that have measurements, and so a misfit."""
        return {name: curve for name, curve in self.curves.items() if curve.measured}

    @cached_property
    def computed_names(self) -> dict[str, str]:
        """What each value is that is computed when a design is judged: "a misfit" or "a formula"."""
        return dict.fromkeys(self.measured_curves, "a misfit") | dict.fromkeys(self.formulas, "a formula")

    def sources(self, names: Iterable[str]) -> tuple[str, ...]:
        """Return the variables and outputs on which the formulas and misfits among `names` rest."""
        curves, formulas, wanted = self.measured_curves, self.formula_set, list(names)
        direct = [*(name for name in wanted if name in curves), *formulas.sources(wanted)]
        lists = [each for name in direct if name in curves for each in (curves[name].x, curves[name].y)]
        found = dict.fromkeys([*direct, *lists, *formulas.sources(lists)])
        return tuple(name for name in found if name not in self.computed_names)

    @cached_property
    def source_outputs(self) -> tuple[str, ...]:
        """The outputs from which formulas and misfits are computed."""
        inputs = {*self.variables, *self.uncertain}
        return tuple(name for name in self.sources(self.computed_names) if name not in inputs)

    @cached_property
    def curve_lists(self) -> tuple[str, ...]:
        """The outputs and formulas that are some curve's `x` or `y`, even if it is only drawn."""
        return tuple(dict.fromkeys(name for curve in self.curves.values() for name in (curve.x, curve.y)))

    @cached_property
    def curve_outputs(self) -> tuple[str, ...]:
        """Those of `curve_lists` that the simulation gives."""
        return tuple(name for name in self.curve_lists if name not in self.formulas)

    @cached_property
    def used_outputs(self) -> tuple[str, ...]:
        """The `columns` of the required outputs, and of those that formulas and misfits use."""
        names = dict.fromkeys([*self.required_outputs, *self.source_outputs])
        return tuple(column for name in names for column in self.columns(name))

    @cached_property
    def formula_set(self) -> FormulaSet:
        limits = {
            name: tuple(item.limits for item in limit.items)
            for name, limit in self.constraints.items()
            if name in self.formulas
        }
        counts = {
            name: self.constraint_counts.get(name) for name in self.output_names if name in self.formulas
        }
        variables, uncertain = tuple(self.variables), tuple(self.uncertain)
        return FormulaSet(self.formulas, variables, limits, counts, uncertain, catalogue_columns(self))

    @cached_property
    def exact_names(self) -> tuple[str, ...]:
        """The `columns` of the formulas of variables alone, which are known without simulating."""
        exact = set(self.formula_set.exact)
        return tuple(column for name in self.formulas if name in exact for column in self.columns(name))

    def exact_values(self, design: Design) -> dict[str, Any]:
        """Return the values of the formulas of variables alone, or raise FormulaError."""
        return self.formula_set.exact_values(design)

    def broken_limit(self, design: Design) -> str | None:
        """Return how a design breaks a limit on a formula of variables alone, so that it may not be run."""
        return self.formula_set.broken_limit(design)

    def refuse_broken(self, design: Design, key: str) -> None:
        """Raise StudyError if the design that the user gave as `key` breaks an exact limit."""
        if broken := self.broken_limit(design):
            fault = f"{broken}, and no design that breaks such a limit is simulated; change one of the two"
            raise InvalidValuesError([((key,), fault)])

    def refuse_ambiguous(self, outputs: Iterable[str] = ()) -> None:
        """Raise StudyError if a declared output, or one of `outputs`, gives a formula a second meaning.

        The constructor allows that, so that a run which was recorded with such a formula still opens.
        """
        if found := self.formula_set.ambiguity({*self.required_outputs, *outputs}):
            raise InvalidValuesError([(("formulas", found[0]), found[1])])

    def design(self, values: Mapping[str, Any]) -> Design:
        """Return the design with these values, in which a list may be whole or given item by item.

        An uncertain input has its mean unless it is given, and a variable whose `when` doesn't hold needs no
        value. The chosen parts' own properties, which a trial's design has too, are left out.
        Raises StudyError if one is missing, unknown or not among its variable's values.
        """
        given, variables = values_by_item(self, self.formula_set.without_columns(values)), self.flat.variables
        design: Design = {}
        faults: list[Fault] = [
            ((str(name),), f"is not a variable; {self.describe_list(str(name)) or suggest(name, variables)}")
            for name in given
            if name not in variables and name not in self.uncertain
        ]
        for name in self.deciding_order:
            variable = variables[name]
            try:
                if name in self.conditions and (idle := idle_values(self, design, [name])):
                    design |= idle
                elif name in given:
                    design[name] = variable.admit(given[name])
                elif isinstance(variable, Choice) and len(variable.choices) == 1:
                    design[name] = variable.choices[0]
                else:
                    raise ValueError("is missing; give every variable a value")
            except ValueError as error:
                faults.append(((name,), str(error)))
        for name, mean in self.nominal_inputs.items():
            try:
                design[name] = round_real(finite_number(given.get(name, mean)))
            except ValueError as error:
                faults.append(((name,), str(error)))
        if faults:
            raise InvalidValuesError(faults)
        return nest({name: design[name] for name in (*variables, *self.uncertain)}, self.variable_counts)

    def unit(self, name: str) -> str | None:
        """Return the unit of a variable or an output, if one was declared."""
        declared = self.variables.get(name) or self.constraints.get(name) or self.uncertain.get(name)
        return (declared.unit if declared else None) or self.units.get(name)

    def evaluation(self, trial: Trial, outcome: Outcome, *, imported: bool = False) -> Evaluation:
        """Return the evaluation of a trial and its outcome, with its formulas and feasibility worked out."""
        return judge(self, trial, outcome, imported=imported)

    def fails_by_formula(self, evaluation: Evaluation) -> bool:
        """Return whether a failure is down to a formula's value, and so shows no fault of the simulation."""
        return fails_by_formula(self, evaluation)

    def computed(
        self, design: Design, outputs: Mapping[str, Any], only: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """Return the misfits and the formulas' values, or what `only` needs. Raise FormulaError."""
        formulas, given = self.formula_set, dict(outputs)
        wanted = self.measured_curves if only is None else {*only, *formulas.sources(only)}
        misfits = {}
        for name, curve in self.measured_curves.items():
            if name in wanted:
                lists = formulas.values(design, given, only=[curve.x, curve.y])
                try:
                    misfits[name] = curve.misfit(given | lists)
                except CurveError as error:
                    raise CurveError(f"curve {name!r} has no misfit: {error}") from None
        return misfits | formulas.values(design, given | misfits, only)

    def rejudged(self, evaluation: Evaluation) -> Evaluation:
        """Return an evaluation of an earlier form of this problem, judged by today's formulas and limits."""
        return self.evaluation(evaluation.trial, evaluation.outcome, imported=evaluation.imported)
