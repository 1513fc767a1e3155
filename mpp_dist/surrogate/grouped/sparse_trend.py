"""Finds the few terms that explain most of each output, by forward selection for many outputs at once.

In a large model most outputs follow one or two variables closely, as a bar's stress follows its own area.
"""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints, Features
from mpp_dist.surrogate.training_data import Rows

NO_TERM = -1


def term_columns(features: Features, encoded: EncodedPoints) -> Array:
    """Return the terms to choose from: each number, its logarithm or else its square, and each code."""
    bent = np.where(features.may_be_log, encoded.logarithmic, encoded.plain**2)
    return np.concatenate([encoded.plain, bent, encoded.codes], axis=1)


def select_terms(terms: Array, targets: Array, most: int) -> Rows:
    """Return at most `most` terms for each target, padded with `NO_TERM`, by orthogonal least squares.

    The method is that of Chen, Billings and Luo (1989).
    `terms` and `targets` have a row for each result, and are whitened. A term must raise the likelihood by
    more than the best of so many would by chance.
    """
    count, outputs = targets.shape
    gram, overlaps = terms.T @ terms, targets.T @ terms
    unexplained, least = np.tile(gram.diagonal(), (outputs, 1)), 1e-7 * gram.diagonal() + 1e-200
    left = (targets * targets).sum(axis=0) + 1e-200
    exact, price = 1e-10 * left, np.log(len(gram)) + 1
    chosen, every = np.full((outputs, most), NO_TERM), np.arange(outputs)
    bases, going = np.zeros((outputs, most, len(gram))), np.ones(outputs, dtype=bool)
    for step in range(most):
        gains = np.where(unexplained > least, overlaps**2 / np.maximum(unexplained, least), 0)
        best = gains.argmax(axis=1)
        after = np.maximum(left - gains[every, best], exact)
        going &= (count - step - 2) / 2 * np.log(left / after) > price
        if not going.any():
            break
        scale = going / np.sqrt(np.maximum(unexplained[every, best], least[best]))
        earlier = bases[every, :step, best][:, None] @ bases[:, :step]
        bases[:, step] = basis = (gram[best] - earlier[:, 0]) * scale[:, None]
        overlaps -= basis * (overlaps[every, best] * scale)[:, None]
        unexplained -= basis * basis
        chosen[going, step], left = best[going], np.where(going, after, left)
    return chosen


def fit_terms(terms: Array, targets: Array, chosen: Rows) -> Array:
    """Return the least-squares coefficients of each target's chosen terms, in the shape (terms, targets)."""
    chosen = chosen[:, : (chosen != NO_TERM).sum(axis=1).max()]
    coefficients = np.zeros((terms.shape[1] + 1, len(chosen)))
    if chosen.size:
        columns = terms.T[chosen] * (chosen != NO_TERM)[:, :, None]
        grams = columns @ columns.swapaxes(1, 2)
        grams += np.eye(chosen.shape[1]) * (1e-10 * grams + 1e-20)
        solved = np.linalg.solve(grams, columns @ targets.T[:, :, None])
        coefficients[chosen, np.arange(len(chosen))[:, None]] = solved[:, :, 0]
    return coefficients[:-1]
