"""The interface of every model of the outputs.

A model sees points x of the unit cube, and each output y on the scale of its warp g. It takes
g(y) = f(x) + ε, where f is a Gaussian process and ε is independent normal noise (Snelson, Rasmussen and
Ghahramani, 2004). Points have the shape (points, variables), and predictions (outputs, points).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints, Features
from mpp_dist.surrogate.warps import Warp

Gradient = Callable[[Array, Array], Array]
"""Maps a function's slopes along the means and along the deviations to its slopes along the numbers."""


class Model(ABC):
    """A fitted model of several outputs.

    Attributes:
        warps: each output's warp g.
        noise: the standard deviation of each output's ε, in the shape (outputs, 1).
    """

    warps: list[Warp]
    noise: Array

    @abstractmethod
    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the posterior mean and standard deviation of f. A new simulation adds the `noise`."""

    @abstractmethod
    def mean(self, points: Array) -> Array:
        """Return the posterior mean of f alone, which is quicker."""

    def with_pending(self, points: Array) -> Self:
        """Return the model to search while these points are being simulated. It may be surer round them."""
        return self


class DifferentiableModel(Model):
    """A model with exact gradients, which a search in many variables needs.

    Attributes:
        features: the encoding of the points at which it is differentiated.
        variations: the standard deviation of each output's warped values.
    """

    features: Features
    variations: Array

    @abstractmethod
    def differentiate(self, at: EncodedPoints) -> tuple[Array, Array, Gradient]:
        """Return what `predict` gives at one point, and the `Gradient` of that along its `plain` numbers."""

    @abstractmethod
    def stretch(self, at: EncodedPoints) -> Array:
        """Return how fast the model's own inputs change along each of one point's numbers."""
