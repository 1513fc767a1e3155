"""The `[gradients]` table, which names the output that holds each other output's derivatives."""

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem.declared import Fault
from mpp_dist.problem.variables import Real

if TYPE_CHECKING:
    from mpp_dist.problem import Array, Problem

_LARGEST = 1e100
"""A derivative beyond this is a solver's marker of "no result", and its square would soon overflow."""


class Gradients(NamedTuple):
    """The gradients of one evaluation, by the name of the output that they belong to.

    Attributes:
        found: the derivatives in the user's units, in the shape (items, `gradient_variables`). One number is
            one item. The row of an item whose gradient is unusable is NaN.
        faults: why a gradient, or that of some item, is left out.
    """

    found: dict[str, "Array"]
    faults: dict[str, str]


def gradient_variables(problem: "Problem") -> tuple[str, ...]:
    """Return the variables and items of lists for which a gradient has a number, in its order."""
    return tuple(name for name, variable in problem.flat.variables.items() if isinstance(variable, Real))


def searches_with_gradients(problem: "Problem") -> bool:
    """Return whether guided search uses the gradients. Its models of noise, scatter and levels take none."""
    return bool(problem.gradients) and not (problem.noise or problem.judges_by_scatter or problem.fidelities)


def read_gradients(
    problem: "Problem", evaluation: Evaluation, names: Iterable[str] | None = None
) -> Gradients:
    """Return the gradients of the declared problem's outputs, or of those among `names`.

    The evaluation may be flat. An output that a failed or screened one lacks is in neither table.
    """
    gradients, outputs = Gradients({}, {}), {} if evaluation.failed else evaluation.outputs
    width = len(gradient_variables(problem))
    for name in problem.gradients if names is None else names:
        if (count := _item_count(problem, outputs, name)) == 0:
            continue
        holder = problem.gradients[name]
        try:
            matrix = _matrix(outputs.get(holder), count, width)
        except ValueError as error:
            gradients.faults[name] = f"{holder!r} {error}"
            continue
        usable = (np.abs(matrix) < _LARGEST).all(axis=1, keepdims=True)
        if usable.any():
            gradients.found[name] = np.where(usable, matrix, np.nan)
        if not usable.all():
            first = int(usable.argmin())
            item = f" for item {first + 1}" if count else ""
            fault = f"has a derivative{item} that is not a finite number"
            is_missing = np.isnan(matrix[first]).all()
            gradients.faults[name] = f"{holder!r} {f'has no usable numbers{item}' if is_missing else fault}"
    return gradients


def _item_count(problem: "Problem", outputs: Mapping[str, Any], name: str) -> int | None:
    """Return the length of an output that is a list, None for one number, and 0 if it is not there."""
    if (value := outputs.get(name)) is None:
        return len(problem.columns(name)) if outputs.get(problem.columns(name)[0]) is not None else 0
    return len(value) if isinstance(value, list) else None


def _matrix(value: Any, count: int | None, width: int) -> "Array":
    """Return the derivatives in the shape (items, variables), or raise ValueError."""
    if value is None:
        raise ValueError("is missing")
    wanted = f"{width} {'number' if width == 1 else 'numbers'}, one for each real variable"
    wanted = f"{count} lists of {wanted}" if count else f"a list of {wanted}"
    if count and isinstance(value, list):
        value = [[None] * width if row is None else row for row in value]
    try:
        matrix = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"is {reprlib.repr(value)}, not {wanted}") from None
    shape = (count or 1, width)
    if matrix.squeeze().shape != tuple(side for side in shape if side > 1):
        given = f"has {' × '.join(map(str, matrix.shape))} numbers" if matrix.size != 1 else "is one number"
        raise ValueError(f"{given}, not {wanted}")
    return matrix.reshape(shape)


def names_in_use(problem: "Problem") -> set[str]:
    """Return the names of the problem's inputs, outputs and formulas, and those of their items."""
    names = {*problem.variables, *problem.uncertain, *problem.output_names, *problem.computed_names}
    names.update(problem.source_outputs, problem.curve_outputs, problem.formula_set.columns)
    return names | {item for name in names for item in problem.columns(name)}


def gradient_faults(problem: "Problem") -> Iterator[Fault]:
    if problem.gradients and not any(isinstance(each, Real) for each in problem.variables.values()):
        yield ("gradients",), "no variable is real, so there is nothing to differentiate by; remove it"
    holders: dict[str, str] = {}
    taken = names_in_use(problem)
    for name, holder in problem.gradients.items():
        if name in problem.computed_names:
            kind = problem.computed_names[name]
            yield ("gradients", name), f"is {kind}, which we differentiate; name the outputs that it uses"
        elif fault := problem.why_unused(name):
            yield ("gradients", name), fault
        elif holder in taken:
            yield ("gradients", name), f"{holder!r} has another use; name the output with the derivatives"
        elif holders.setdefault(holder, name) != name:
            yield ("gradients", name), f"{holder!r} holds the derivatives of {holders[holder]}; name another"
