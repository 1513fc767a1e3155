from mpp_dist.cli.steering import add

__all__ = ["add"]
