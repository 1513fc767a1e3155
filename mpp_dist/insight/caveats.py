"""Sentences that say where a model should not be trusted."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from mpp_dist.insight.models import FEWEST, GOOD, ROUGH, OutputFit, RunModels
from mpp_dist.insight.observations import MAX_OTHER_OUTPUTS, Observations
from mpp_dist.problem import Array, Choice
from mpp_dist.results.failures import is_suspect
from mpp_dist.surrogate.linalg import distances
from mpp_dist.surrogate.training_data import spread
from mpp_dist.terminal import counted, number

CROWDED = (
    "The results of an optimisation crowd round the front, so the models are best there, "
    "and know the rest of the variables' ranges from few simulations."
)
_NARROW = 0.5
"""A variable was hardly explored if its simulated values span less than this share of its range."""
_BEYOND = 0.1
"""A value is beyond the simulated ones if it passes them by this share of its variable's range."""
_FAR = 1.25
"""A design is far if its gap to the data is this many times what 95% of them have to a neighbour."""


def about_fit(fit: OutputFit) -> list[str]:
    """Return what is wrong with one output's model, if anything is."""
    if fit.quality == "constant":
        return ["It had the same value in every simulation."]
    if fit.r2 is None or fit.r2_isolated is None or fit.quality in ("exact", "good"):
        return []
    r2 = f"cross-validated R² {r2_text(fit.r2)}"
    if fit.r2 >= (GOOD if fit.quality == "rough" else ROUGH) > fit.r2_isolated:
        r2 += f", but {r2_text(fit.r2_isolated)} on the designs far from the others"
    if fit.quality == "rough":
        return [f"The model is rough ({r2}), so trust only large effects."]
    if fit.quality == "poor":
        return [f"The model is poor ({r2}), so take its answers as hints at most."]
    if fit.is_usable_near_data:
        return [f"It is unpredictable away from the crowd of simulated designs ({r2})."]
    return [f"It is unpredictable from these results ({r2}): it may be noise, or need more simulations."]


def r2_text(r2: float) -> str:
    """Return R² to two decimals, rounded down so that no model looks perfect."""
    return "below 0" if r2 < 0 else f"{min(np.floor(100 * r2) / 100, 0.99):.2f}"


def about_data(models: RunModels) -> list[str]:
    """Return what the models have not seen, which matters for every use of them."""
    data, notes = models.data, []
    count, variables = data.points.shape
    if count < 3 * variables + 5:
        few = f"{counted(count, 'result')} are few for {counted(variables, 'variable')}"
        notes.append(f"{few}, so the models may miss what matters.")
    if data.penalties:
        notes.append(
            f"{counted(data.penalties, 'result')} with a huge value, like a penalty for a failure, "
            f"{'was' if data.penalties == 1 else 'were'} left out."
        )
    if suspect := sum(map(is_suspect, data.solved)):
        notes.append(f"The models include {counted(suspect, 'suspect result')}; `mpp status` lists them.")
    if models.too_rare:
        notes.append(
            f"There is no model of {_listed(models.too_rare)}: fewer than {FEWEST} designs have a value."
        )
    return notes


def about_ranges(models: RunModels) -> list[str]:
    """Return where an index, which spans the variables' whole ranges, rests on no simulation."""
    data, notes = models.data, []
    if data.failed:
        notes.append(
            f"The models leave out {counted(len(data.failed), 'failed simulation')}, "
            "so they only guess where the solver fails."
        )
    if unexplored := _unexplored(data):
        notes.append(
            f"The simulations cover only part of the values of {_listed(unexplored)}, "
            "so the effect of the rest is a guess."
        )
    if models.exact and (limited := [n for n in models.exact.names if n in data.problem.flat.constraints]):
        points = data.space.snap(qmc.Sobol(data.points.shape[1], rng=0).random(1024))
        lows, highs = np.array([data.problem.flat.constraints[name].limits for name in limited]).T
        values = models.values(points, limited).T
        if (allowed := ((lows <= values) & (values <= highs)).all(axis=1).mean()) < 0.9:
            share = f"about {5 * round(20 * (1 - allowed))}%" if allowed > 0.03 else "nearly all"
            notes.append(
                f"The limits on {_listed(limited)} rule out {share} of the variables' combinations. "
                "The indices vary each variable alone, so they count those too, and may divide an effect "
                "wrongly among variables that a limit ties together."
            )
    if data.left_out:
        notes.append(
            f"Only the first {MAX_OTHER_OUTPUTS} undeclared outputs have a model, "
            f"which leaves out {_listed(data.left_out)}. A formula that uses one of them gets a model."
        )
    return notes


def about_design(data: Observations, point: Array) -> list[str]:
    """Return why a prediction at this point, of the shape (1, variables), is an extrapolation."""
    notes = []
    position, known = data.positions(point), data.positions(data.points)
    gaps = distances(position, known)[0]
    distinct = np.unique(data.designs, return_index=True)[1]
    between = distances(known[spread(distinct, 200)], known[distinct])
    usual = np.quantile(np.partition(between, 1, axis=1)[:, 1], 0.95)
    if gaps.min() > _FAR * usual:
        notes.append(
            f"This design is far from all data (the nearest is {data.solved[gaps.argmin()].id}), "
            "so the prediction is an extrapolation, and its interval may be too narrow."
        )
    untried = np.abs(data.points - point).min(axis=0) > 1e-12
    excess = np.maximum(data.points.min(axis=0) - point[0], point[0] - data.points.max(axis=0))
    if (beyond := np.flatnonzero(np.where(data.space.unordered, untried, excess > _BEYOND))).size:
        (key,) = data.space.decode(point)
        values = _listed([f"{data.space.names[axis]} = {number(key[axis])}" for axis in beyond])
        notes.append(f"It is far from all data in {values}: no successful simulation had such a value.")
    if data.failed:
        to_failed = distances(position, data.positions(data.points_of(data.failed)))[0]
        if to_failed.min() < gaps.min():
            nearest = data.failed[to_failed.argmin()].id
            notes.append(f"The nearest simulated design, {nearest}, failed, so this one may fail too.")
    return notes


def _unexplored(data: Observations) -> list[str]:
    names = []
    for (name, variable), column in zip(data.problem.flat.variables.items(), data.points.T, strict=True):
        is_complete = len(np.unique(column)) == variable.level_count
        if not is_complete and (isinstance(variable, Choice) or np.ptp(column) < _NARROW):
            names.append(name)
    return names


def _listed(names: Sequence[str]) -> str:
    shown = [*names[:3], f"{len(names) - 3} more"] if len(names) > 4 else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
