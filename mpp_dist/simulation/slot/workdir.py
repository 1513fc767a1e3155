"""Moved to `job`."""

from mpp_dist.simulation.job import TEMPLATE_SUFFIX, stamp

__all__ = ["TEMPLATE_SUFFIX", "stamp"]
