from mpp_dist.study.study import StartSettings

__all__ = ["StartSettings"]
