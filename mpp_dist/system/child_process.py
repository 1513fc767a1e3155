"""Moved to `processes`."""

from mpp_dist.system.processes import ChildProcess, describe_exit

__all__ = ["ChildProcess", "describe_exit"]
