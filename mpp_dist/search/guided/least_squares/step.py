"""The trust-region subproblem: the least modelled sum of squares within a ball, the bounds and the limits."""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from mpp_dist.problem import Array
from mpp_dist.search.guided.least_squares.model import ResidualModel

ITERATIONS = 25
_DAMPINGS = 2.0 ** np.arange(-30, 80)


def best_step(model: ResidualModel, centre: Array, radius: float, reserves: Array) -> Array:
    """Return the offset from `centre`, at which each modelled margin is at least its reserve.

    SLSQP works in variables in which the Levenberg-Marquardt matrix JᵀJ + λI is the identity. Its first step
    is then the Gauss-Newton step for this radius, and the later ones follow the residuals' curvature.
    """
    count, zero = model.count, np.zeros(len(centre))
    scales = zero + model.kernel.scales
    values, slopes = model.linearised(zero)
    size = np.linalg.norm(values[:count])
    jacobian = slopes[:count] * (radius / size) / scales
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=count < len(centre))
    squares = np.pad(singular**2, (0, len(centre) - len(singular)))
    gradient = axes @ (jacobian.T @ values[:count] / size)
    is_inside = np.linalg.norm(gradient / (squares + _DAMPINGS[:, None]), axis=1) <= 1
    unit = axes.T / np.sqrt(squares + _DAMPINGS[is_inside.argmax()])
    basis = radius * unit / scales[:, None]
    units = np.maximum(np.linalg.norm(slopes[count:], axis=1) * radius, 1e-300)
    sides = np.vstack([np.eye(len(centre)), -np.eye(len(centre))])
    rooms = np.append(centre, 1 - centre)
    is_near = rooms * np.tile(scales, 2) < radius
    sides, rooms = sides[is_near] @ basis / radius, rooms[is_near] / radius

    @lru_cache(maxsize=1)
    def table(place: bytes) -> tuple[float, Array, Array, Array]:
        """Return the loss and its gradient, and what must not be negative and its gradients."""
        position = np.frombuffer(place)
        offset = basis @ position
        values, slopes = model.linearised(offset)
        residuals, slopes = values[:count] / size, slopes @ basis
        share = unit @ position
        ball = (1 - share @ share) / 2
        slacks = np.concatenate([[ball], rooms + sides @ position, (values[count:] - reserves) / units])
        normals = np.vstack([-share @ unit, sides, slopes[count:] / units[:, None]])
        return residuals @ residuals / 2, residuals @ slopes[:count] / size, slacks, normals

    found = minimize(
        lambda z: table(z.tobytes())[0],
        zero,
        jac=lambda z: table(z.tobytes())[1],
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda z: table(z.tobytes())[2],
            "jac": lambda z: table(z.tobytes())[3],
        },
        options={"ftol": 1e-10, "maxiter": ITERATIONS},
    )
    offset = np.nan_to_num(basis @ found.x)
    return offset * (radius / np.maximum(np.linalg.norm(offset * scales), radius))
