from mpp_dist.cli.results import export as export
