from mpp_dist.cli.results import show as show
