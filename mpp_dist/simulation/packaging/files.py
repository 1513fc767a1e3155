"""Moved to `case`."""

from mpp_dist.simulation.packaging.case import walk

__all__ = ["walk"]
