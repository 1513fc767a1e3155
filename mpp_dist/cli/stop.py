from mpp_dist.cli.steering import stop

__all__ = ["stop"]
