from mpp_dist.cli.results import pick as pick
