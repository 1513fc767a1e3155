from mpp_dist.cli.revisit import reread

__all__ = ["reread"]
