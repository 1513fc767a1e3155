"""The Modified Predator-Prey search, with no I/O, clock or Dask. See docs/background/algorithm.md."""

from mpp_dist.search.engine import Search, Step
from mpp_dist.search.optimizer import Optimizer

__all__ = ["Optimizer", "Search", "Step"]
