"""Starting a run from designs and results that the user already has, in a table or an earlier run."""

from mpp_dist.warm_start.start import Start, read_start, read_study_start

__all__ = ["Start", "read_start", "read_study_start"]
