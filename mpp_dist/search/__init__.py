"""The searches, with no I/O, clock or Dask. `engine.py` runs one of four strategies."""

from mpp_dist.search.engine import Search, Step
from mpp_dist.search.optimizer import Optimizer

__all__ = ["Optimizer", "Search", "Step"]
