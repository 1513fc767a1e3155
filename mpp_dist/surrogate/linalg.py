"""Matrix routines that the models share."""

import numpy as np
from scipy.linalg import lapack

from mpp_dist.problem import Array


def inverse_cholesky(covariance: Array) -> Array:
    """Return the inverse of the lower Cholesky factor. This overwrites `covariance`."""
    # The transpose is the same matrix in Fortran's order, which saves LAPACK a copy.
    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def distances(left: Array, right: Array) -> Array:
    """Return the Euclidean distances between the rows of two matrices, or of two stacks of matrices."""
    ones = np.ones_like
    left_norms, right_norms = ((rows * rows).sum(axis=-1, keepdims=True) for rows in (left, right))
    padded_left = np.concatenate([-2 * left, left_norms, ones(left_norms)], axis=-1)
    padded_right = np.concatenate([right, ones(right_norms), right_norms], axis=-1)
    squares: Array = padded_left @ padded_right.swapaxes(-1, -2)
    return np.sqrt(np.abs(squares, out=squares), out=squares)
