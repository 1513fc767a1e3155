"""Measures how far a model of parts understates its own errors, by split conformal prediction.

A Gaussian process knows its errors only if its kernel suits the function. With few results in many inputs it
may fit them all, and still be sure and wrong between them. So a second model is tuned and fitted on the first
two thirds of the results, and predicts each of the n others, y, with the mean m and the deviation σ. The

    ⌈0.95·(n + 1)⌉-th least of |y − m| / σ,    or the greatest if there are too few,

is how many deviations a 95% interval needed (Lei and others, 2018). The later results lie where the search
last looked, so they stand for what it will be asked. A search chooses them, so the coverage is not assured.
"""

import math

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.fitting import FitEffort
from mpp_dist.surrogate.training_data import spread
from mpp_dist.surrogate.uncertainty.part_model import PartFitter, PartModel

COVERAGE, INTERVAL = 0.95, 1.96
"""An interval has this coverage, and spans this many deviations each way if the model's errors are normal."""
_MOST_PREDICTED = 256


def error_factors(model: PartModel) -> Array:
    """Return the factor, of at least 1, by which each row's deviations must grow to cover its errors.

    A noisy output keeps its deviations, since its results' errors are mostly their noise.
    """
    fitter, data = PartFitter(model.problem, model.problem.constraints), model.fitted.data
    rows = np.intersect1d(fitter.distinct(data), np.flatnonzero(data.complete))
    later, factors = spread(rows[2 * len(rows) // 3 :], _MOST_PREDICTED), np.ones(len(model.rows))
    if not (len(later) and (earlier := fitter.fit(model.evaluations[: later[0]], FitEffort(growth=1)))):
        return factors
    means, deviations = earlier.fitted.model.predict(data.points[later])
    deviations = np.hypot(deviations, earlier.roughness[:, None])
    rank = min(math.ceil(COVERAGE * (len(later) + 1)), len(later))
    for name, row in earlier.rows.items():
        if name in model.rows and data.noise_of(column := model.fitted.columns[model.rows[name]]) is None:
            # Errors are in the output's unit, as a later result may lie outside the earlier warp's domain.
            backward = earlier.warps[row].backward
            errors = data.values[later, column] - backward(means[row])
            sizes = backward(means[row] + np.copysign(deviations[row], errors)) - backward(means[row])
            factors[model.rows[name]] = np.sort(np.abs(errors / sizes))[rank - 1] / INTERVAL
    return np.fmax(factors, 1)
