"""The Modified Predator-Prey algorithm, with no I/O, clock, Dask or printing. See docs/algorithm.md."""

from mpp_dist.search.engine import Search, Step
from mpp_dist.search.optimizer import Optimizer

__all__ = ["Optimizer", "Search", "Step"]
