from mpp_dist.cli.revisit import rerun

__all__ = ["rerun"]
